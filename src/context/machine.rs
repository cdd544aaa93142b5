//! The memory that this process can still get. Only Linux is asked.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

/// A control group whose memory limit is at least this many bytes counts as having no limit.
const UNLIMITED: f64 = 1e18;

/// The bytes that this process can still get: the least of what the machine, the process's resource limits and its
/// control groups have left. `isize::MAX` if none of those can be read.
pub(super) fn available_bytes() -> f64 {
    static GROUPS: OnceLock<Vec<Group>> = OnceLock::new();
    let read = |path: &str| read_to_string(path).unwrap_or_default();
    let groups = GROUPS.get_or_init(|| limited_groups(&read("/proc/self/cgroup"), &read("/proc/self/mountinfo")));
    let limits = read("/proc/self/limits");
    // The bytes left under a resource limit. The limit is in bytes, and the use in KiB.
    let within = |limit: &str, used: &str| {
        Some(number_after(&limits, limit)? - 1024.0 * number_after(&read("/proc/self/status"), used)?)
    };
    let own = [
        number_after(&read("/proc/meminfo"), "MemAvailable:").map(|kibibytes| 1024.0 * kibibytes),
        within("Max address space", "VmSize:"),
        within("Max data size", "VmData:"),
    ];
    own.into_iter().chain(groups.iter().map(Group::left)).flatten().fold(isize::MAX as f64, f64::min).max(0.0)
}

/// The number that follows `label` on the first line of `text` that starts with it. `None` if there is no such number.
fn number_after(text: &str, label: &str) -> Option<f64> {
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}

/// The names under which one version of Linux control groups reports memory.
struct Version {
    /// The name of the file that holds the group's memory limit, in bytes.
    limit: &'static str,
    /// The name of the file that holds the group's memory use, in bytes.
    usage: &'static str,
    /// The labels of the lines of `memory.stat` for cached files, which the system gives up before it refuses memory.
    cached: [&'static str; 2],
}

/// The names of the memory files in version 1 of control groups.
const V1: Version = Version {
    limit: "memory.limit_in_bytes",
    usage: "memory.usage_in_bytes",
    cached: ["total_active_file ", "total_inactive_file "],
};
/// The names of the memory files in version 2 of control groups.
const V2: Version =
    Version { limit: "memory.max", usage: "memory.current", cached: ["active_file ", "inactive_file "] };

/// A Linux control group that this process belongs to, and the folder in which it reports its memory.
struct Group {
    folder: PathBuf,
    version: &'static Version,
}

impl Group {
    /// The bytes that the control group has left: limit − (usage − cached files). `None` if it has no limit.
    fn left(&self) -> Option<f64> {
        let read = |name: &str| read_to_string(self.folder.join(name)).unwrap_or_default();
        let limit = number_after(&read(self.version.limit), "").filter(|&limit| limit < UNLIMITED)?;
        let statistics = read("memory.stat");
        let cached: f64 = self.version.cached.iter().filter_map(|label| number_after(&statistics, label)).sum();
        Some(limit - (number_after(&read(self.version.usage), "").unwrap_or(0.0) - cached).max(0.0))
    }
}

/// The control groups that limit this process's memory, among its own groups and their ancestors. `memberships` is the
/// text of `/proc/self/cgroup`, and `mounts` is the text of `/proc/self/mountinfo`.
fn limited_groups(memberships: &str, mounts: &str) -> Vec<Group> {
    let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
    let of_mount = |mount: &str| {
        let (fields, system) = mount.split_once(" - ")?;
        // Fields 3 and 4 of a mount, counted from 0, are its root within the hierarchy and its mount point.
        let [root, point] = [3, 4].map(|place| fields.split(' ').nth(place));
        let (version, is_v1) = match system.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => (&V2, false),
            ["cgroup", _, options] if has_memory(options) => (&V1, true),
            _ => return None,
        };
        let mut own = memberships.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
        let (_, path) = own.find(|(list, _)| if is_v1 { has_memory(list) } else { list.is_empty() })?;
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
            (&V2, "0::/jobs/42/step", "cgroup2 cgroup2 rw", "max"),
            (&V1, "3:cpu:/\n4:memory:/jobs/42/step", "cgroup cgroup rw,memory", "9223372036854771712"),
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
