//! Searches what a node has stored.

use std::path::Path;

/// Whether the file, or any file below the directory, holds the bytes.
pub fn holds(path: &Path, needle: impl AsRef<[u8]>) -> bool {
    let needle = needle.as_ref();
    if path.is_dir() {
        return std::fs::read_dir(path)
            .unwrap()
            .any(|entry| holds(&entry.unwrap().path(), needle));
    }
    std::fs::read(path)
        .unwrap()
        .windows(needle.len())
        .any(|window| window[0] == needle[0] && window == needle)
}
