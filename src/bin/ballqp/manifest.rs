//! Which files in a folder `generate` wrote, and so may replace. It lists each with its checksum, in a hidden file there.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use ballqp::Result;
use ballqp::io::write_whole;

const NAME: &str = ".generated";
/// The most bytes that are read of a file, to tell whether it is ours where there is no list.
const LOOKED_AT: u64 = 1 << 20;

pub struct Manifest<'f> {
    folder: &'f Path,
    checksums: BTreeMap<String, String>,
}

fn checksum(path: &Path) -> io::Result<String> {
    let mut reader = flate2::CrcReader::new(File::open(path)?);
    let bytes = io::copy(&mut reader, &mut io::sink())?;
    Ok(format!("{bytes}:{:08x}", reader.crc().sum()))
}

impl<'f> Manifest<'f> {
    pub fn read(folder: &'f Path) -> Self {
        let text = fs::read_to_string(folder.join(NAME)).unwrap_or_default();
        let entries = text.lines().filter_map(|line| line.split_once(' ')).map(|(name, sum)| (name.into(), sum.into()));
        Self { folder, checksums: entries.collect() }
    }

    /// Whether a file of this name is there, and was not written by us or has changed since.
    pub fn is_foreign(&self, name: &str) -> bool {
        let path = self.folder.join(name);
        path.is_file()
            && match self.checksums.get(name) {
                Some(listed) => checksum(&path).ok().as_ref() != Some(listed),
                None => !self.looks_ours(name),
            }
    }

    /// Format 1 kept no list. Its problem file names its family and the other files, and its sensors have all their digits.
    fn looks_ours(&self, name: &str) -> bool {
        let start = |name: &str| {
            let mut text = String::new();
            let _ = File::open(self.folder.join(name)).and_then(|file| file.take(LOOKED_AT).read_to_string(&mut text));
            text
        };
        if name == "sensors.csv" {
            let is_drawn = |cell: &str| {
                cell.len() > 10
                    && cell
                        .parse()
                        .is_ok_and(|value: f64| (-49.0..=51.0).contains(&value) && format!("{value:?}") == cell)
            };
            let text = start(name);
            let rows: Vec<_> = text.lines().skip(1).take(100).collect();
            return ["x,y,distance\n", "x,y,z,distance\n"].iter().any(|header| text.starts_with(header))
                && !rows.is_empty()
                && rows.iter().all(|row| row.rsplit(',').skip(1).all(is_drawn))
                && rows.iter().any(|row| row.contains('-'));
        }
        let problem = start("problem.toml");
        let is_ours =
            problem.lines().next().is_some_and(|line| line.starts_with("# family ") && line.contains(", seed = "));
        is_ours && (name == "problem.toml" || problem.contains(&format!("= \"{name}\"")))
    }

    /// Keeps a copy of each file that only looks ours, since it may have been changed.
    pub fn back_up(&self, names: &[String]) -> Result<()> {
        for name in names.iter().filter(|name| !self.checksums.contains_key(*name) && self.folder.join(name).is_file())
        {
            let numbered = (1..).map(|number| self.folder.join(format!("{name}.~{number}~")));
            let Some(copy) = numbered.into_iter().find(|path| !path.exists()) else { continue };
            write_whole(&copy, |out| io::copy(&mut File::open(self.folder.join(name))?, out).map(drop))?;
            crate::report::warn(&format!("{name} may have been changed, and is kept as {}", copy.display()));
        }
        Ok(())
    }

    /// Lists these files as ours, as they now are.
    pub fn record(mut self, names: &[String]) -> Result<()> {
        let sums = names.iter().filter(|name| self.folder.join(name).is_file());
        self.checksums.extend(sums.filter_map(|name| Some((name.clone(), checksum(&self.folder.join(name)).ok()?))));
        write_whole(self.folder.join(NAME), |out| {
            self.checksums.iter().try_for_each(|(name, sum)| writeln!(out, "{name} {sum}"))
        })
    }
}
