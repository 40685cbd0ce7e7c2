//! The memory that this process can still get, on Linux.

use std::{fs, path::Path};

/// That of the machine, or less if a cgroup says so. The page cache counts as free.
pub fn free() -> Option<u64> {
    let machine = field(&fs::read_to_string("/proc/meminfo").ok()?, "MemAvailable:")? << 10;
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    Some(in_groups(Path::new("/sys/fs/cgroup"), &groups).fold(machine, u64::min))
}

/// What is left in each group that has a limit, among these `groups` and those above them.
fn in_groups(root: &Path, groups: &str) -> impl Iterator<Item = u64> {
    let of_line = move |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let (mount, limit, used) = match controllers {
            "" => (root.to_owned(), "memory.max", "anon"),
            "memory" => (root.join("memory"), "memory.limit_in_bytes", "total_rss"),
            _ => return None,
        };
        let left = |group: &Path| {
            let read = |name| fs::read_to_string(mount.join(group).join(name)).ok();
            let limit: u64 = read(limit)?.trim().parse().ok()?;
            Some(limit.saturating_sub(field(&read("memory.stat")?, used)?))
        };
        Path::new(group).ancestors().filter_map(left).min()
    };
    groups.lines().filter_map(of_line)
}

/// The bytes of this process's own that are in memory, and are no file's.
pub fn taken() -> Option<u64> {
    Some(field(&fs::read_to_string("/proc/self/status").ok()?, "RssAnon:")? << 10)
}

/// The number after `name`, which begins a line of `text`.
fn field(text: &str, name: &str) -> Option<u64> {
    let mut lines = text.lines().map(str::split_whitespace);
    lines.find_map(|mut words| (words.next() == Some(name)).then(|| words.next())?)?.parse().ok()
}

#[test]
fn the_tightest_group_counts_in_either_version_of_cgroups() {
    let root = tempfile::tempdir().unwrap();
    for (file, text) in [
        ("a/memory.max", "1000\n"),
        ("a/memory.stat", "anon_thp 7\nanon 100\nfile 800\n"),
        ("a/b/memory.max", "max\n"),
        ("a/b/memory.stat", "anon 50\n"),
        ("memory/memory.limit_in_bytes", "500\n"),
        ("memory/memory.stat", "rss 1\ntotal_rss 20\n"),
    ] {
        fs::create_dir_all(root.path().join(file).parent().unwrap()).unwrap();
        fs::write(root.path().join(file), text).unwrap();
    }
    let left = |groups| Vec::from_iter(in_groups(root.path(), groups));
    assert_eq!(left("0::/a/b\n"), [900]);
    assert_eq!(left("5:cpu:/a\n4:memory:/docker/x\n0::/\n"), [480]);
}
