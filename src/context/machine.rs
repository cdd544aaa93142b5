//! The memory that this process can still get. Only Linux is asked.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

/// A control group's limit above this stands for none.
const UNLIMITED: f64 = 1e18;

/// The least of what the machine, the process's own limits and its control groups have left.
pub(super) fn available_bytes() -> f64 {
    static GROUPS: OnceLock<Vec<Group>> = OnceLock::new();
    let read = |path: &str| read_to_string(path).unwrap_or_default();
    let groups = GROUPS.get_or_init(|| limited_groups(&read("/proc/self/cgroup"), &read("/proc/self/mountinfo")));
    let limits = read("/proc/self/limits");
    let within =
        |limit: &str, used: &str| Some(figure(&limits, limit)? - 1024.0 * figure(&read("/proc/self/status"), used)?);
    let own = [
        figure(&read("/proc/meminfo"), "MemAvailable:").map(|kibibytes| 1024.0 * kibibytes),
        within("Max address space", "VmSize:"),
        within("Max data size", "VmData:"),
    ];
    own.into_iter().chain(groups.iter().map(Group::left)).flatten().fold(isize::MAX as f64, f64::min).max(0.0)
}

/// The number after the label that starts some line.
fn figure(text: &str, label: &str) -> Option<f64> {
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}

/// Where one version of control groups keeps its figures.
struct Version {
    limit: &'static str,
    usage: &'static str,
    /// The lines of `memory.stat` for cached files, which the system gives up before it refuses memory.
    cached: [&'static str; 2],
}

const FIRST: Version = Version {
    limit: "memory.limit_in_bytes",
    usage: "memory.usage_in_bytes",
    cached: ["total_active_file ", "total_inactive_file "],
};
const SECOND: Version =
    Version { limit: "memory.max", usage: "memory.current", cached: ["active_file ", "inactive_file "] };

struct Group {
    folder: PathBuf,
    version: &'static Version,
}

impl Group {
    fn left(&self) -> Option<f64> {
        let read = |name: &str| read_to_string(self.folder.join(name)).unwrap_or_default();
        let limit = figure(&read(self.version.limit), "").filter(|&limit| limit < UNLIMITED)?;
        let statistics = read("memory.stat");
        let cached: f64 = self.version.cached.iter().filter_map(|label| figure(&statistics, label)).sum();
        Some(limit - (figure(&read(self.version.usage), "").unwrap_or(0.0) - cached).max(0.0))
    }
}

/// The groups that limit this process: its own and those around it, given its lists of groups and of mounts.
fn limited_groups(memberships: &str, mounts: &str) -> Vec<Group> {
    let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
    let of_mount = |mount: &str| {
        let (fields, system) = mount.split_once(" - ")?;
        let [root, point] = [3, 4].map(|place| fields.split(' ').nth(place));
        let (version, is_first) = match system.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => (&SECOND, false),
            ["cgroup", _, options] if has_memory(options) => (&FIRST, true),
            _ => return None,
        };
        let mut own = memberships.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
        let (_, path) = own.find(|(list, _)| if is_first { has_memory(list) } else { list.is_empty() })?;
        let below = Path::new(path).strip_prefix(root?).unwrap_or(Path::new(""));
        let point = Path::new(point?);
        Some(below.ancestors().map(|part| Group { folder: point.join(part), version }).collect::<Vec<_>>())
    };
    mounts.lines().filter_map(of_mount).flatten().filter(|group| group.left().is_some()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outer_group_of_either_version_limits_what_is_not_yet_used() {
        for (version, membership, system, none) in [
            (&SECOND, "0::/jobs/42/step", "cgroup2 cgroup2 rw", "max"),
            (&FIRST, "3:cpu:/\n4:memory:/jobs/42/step", "cgroup cgroup rw,memory", "9223372036854771712"),
        ] {
            let mount = tempfile::tempdir().unwrap();
            std::fs::create_dir_all(mount.path().join("42/step")).unwrap();
            let write = |group: &str, name: &str, text: &str| {
                std::fs::write(mount.path().join(group).join(name), text).unwrap()
            };
            write("42/step", version.limit, none);
            write("42", version.limit, "1000\n");
            write("42", version.usage, "700\n");
            write("42", "memory.stat", &format!("anon 400\n{}200\n{}100\n", version.cached[1], version.cached[0]));
            let mounts =
                format!("1 0 0:1 / / rw - ext4 disk rw\n2 1 0:2 /jobs {} rw - {system}", mount.path().display());
            assert_eq!(limited_groups(membership, &mounts).iter().map(Group::left).collect::<Vec<_>>(), [Some(600.0)]);
        }
    }
}
