//! What differs between operating systems. Both files have the same functions.

#![allow(unsafe_code)]

pub mod memory;
#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod system;

pub use self::system::*;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_read_and_written_at_any_offset_but_not_read_past_its_end() {
        let (file, mut found) = (tempfile::tempfile().unwrap(), [1; 6]);
        write_at(&file, b"late", 4).unwrap();
        write_at(&file, b"ab", 0).unwrap();
        read_at(&file, &mut found, 1).unwrap();
        assert_eq!(&found, b"b\0\0lat");
        let error = read_at(&file, &mut found, 3).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::UnexpectedEof);
    }

    #[test]
    fn the_process_has_a_size() {
        assert!(peak_rss() > 1 << 20);
    }

    #[test]
    fn a_path_comes_back_from_its_bytes() {
        let path = std::path::Path::new("modèles/模型.gguf");
        assert_eq!(path_of(path.as_os_str().as_encoded_bytes().into()).unwrap(), path);
    }

    #[test]
    fn a_typed_line_splits_into_paths_of_this_system() {
        let (line, paths) = match cfg!(windows) {
            true => (r#"C:\a.txt "C:\b c\d's.txt""#, [r"C:\a.txt", r"C:\b c\d's.txt"]),
            false => (r#"/a\ b.txt "/c d's.txt""#, ["/a b.txt", "/c d's.txt"]),
        };
        assert_eq!(split_paths(line).unwrap(), paths);
    }
}
