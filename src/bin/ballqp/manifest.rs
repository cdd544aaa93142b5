//! The manifest of an output folder: a hidden file that lists, with checksums, the files that `generate` wrote there
//! and so may replace.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use ballqp::Result;
use ballqp::io::write_whole;

/// The name of the hidden file in which `generate` lists the files that it wrote.
const NAME: &str = ".generated";
/// At most this many bytes of a file are read to guess whether `generate` wrote it, if the manifest does not list it.
const PREFIX_BYTES: u64 = 1 << 20;

/// The list of the files that `generate` wrote in one folder, and so may replace.
pub struct Manifest<'f> {
    /// The output folder that the manifest describes.
    folder: &'f Path,
    /// The checksum of each generated file when it was written, by file name.
    checksums: BTreeMap<String, String>,
}

/// The length and the CRC-32 of a file, as the text `bytes:crc`.
fn checksum(path: &Path) -> io::Result<String> {
    let mut reader = flate2::CrcReader::new(File::open(path)?);
    let bytes = io::copy(&mut reader, &mut io::sink())?;
    Ok(format!("{bytes}:{:08x}", reader.crc().sum()))
}

impl<'f> Manifest<'f> {
    /// Reads the manifest of `folder`. The manifest is empty if the folder has none.
    pub fn read(folder: &'f Path) -> Self {
        let text = fs::read_to_string(folder.join(NAME)).unwrap_or_default();
        let entries = text.lines().filter_map(|line| line.split_once(' ')).map(|(name, sum)| (name.into(), sum.into()));
        Self { folder, checksums: entries.collect() }
    }

    /// Whether the folder holds a file of this name that `generate` did not write, or that has changed since.
    pub fn is_foreign(&self, name: &str) -> bool {
        let path = self.folder.join(name);
        path.is_file()
            && match self.checksums.get(name) {
                Some(listed) => checksum(&path).ok().as_ref() != Some(listed),
                None => !self.looks_generated(name),
            }
    }

    /// Whether a file that the manifest does not list looks like the output of an older `generate`, which kept no
    /// manifest. Its `problem.toml` names the family and the other files, and its `sensors.csv` has coordinates in full
    /// precision.
    fn looks_generated(&self, name: &str) -> bool {
        let start = |name: &str| {
            let mut text = String::new();
            let _ =
                File::open(self.folder.join(name)).and_then(|file| file.take(PREFIX_BYTES).read_to_string(&mut text));
            text
        };
        if name == "sensors.csv" {
            // The generator draws each coordinate from [−49, 51], and prints it in full, with over 10 characters.
            let is_drawn = |cell: &str| {
                let value = cell.parse::<f64>().ok().filter(|value| (-49.0..=51.0).contains(value));
                cell.len() > 10 && value.is_some_and(|value| format!("{value:?}") == cell)
            };
            let text = start(name);
            let rows: Vec<_> = text.lines().skip(1).take(100).collect();
            return ["x,y,distance\n", "x,y,z,distance\n"].iter().any(|header| text.starts_with(header))
                && !rows.is_empty()
                && rows.iter().all(|row| row.rsplit(',').skip(1).all(is_drawn))
                && rows.iter().any(|row| row.contains('-'));
        }
        let problem = start("problem.toml");
        let is_generated =
            problem.lines().next().is_some_and(|line| line.starts_with("# family ") && line.contains(", seed = "));
        is_generated && (name == "problem.toml" || problem.contains(&format!("= \"{name}\"")))
    }

    /// Copies each of the named files that exists but is not in the manifest to `NAME.~k~`, since the user may have
    /// changed it.
    pub fn back_up(&self, names: &[String]) -> Result<()> {
        let unlisted = names.iter().filter(|name| !self.checksums.contains_key(*name));
        for name in unlisted.filter(|name| self.folder.join(name).is_file()) {
            let mut numbered = (1..).map(|number| self.folder.join(format!("{name}.~{number}~")));
            let Some(copy) = numbered.find(|path| !path.exists()) else { continue };
            write_whole(&copy, |out| io::copy(&mut File::open(self.folder.join(name))?, out).map(drop))?;
            crate::report::warn(&format!("{name} may have been changed, and is kept as {}", copy.display()));
        }
        Ok(())
    }

    /// Adds the named files to the manifest with their present checksums, and writes the manifest.
    pub fn record(mut self, names: &[String]) -> Result<()> {
        let present = names.iter().filter(|name| self.folder.join(name).is_file());
        self.checksums.extend(present.filter_map(|name| Some((name.clone(), checksum(&self.folder.join(name)).ok()?))));
        write_whole(self.folder.join(NAME), |out| {
            self.checksums.iter().try_for_each(|(name, sum)| writeln!(out, "{name} {sum}"))
        })
    }
}
