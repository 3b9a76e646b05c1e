//! Quoting, for the commands that messages give people to paste into a shell.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// The path as one shell word, on one line.
pub(crate) fn quote(path: &Path) -> String {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/._-+:@,".contains(&byte);
    match path.to_str() {
        Some(text) if !text.is_empty() && text.bytes().all(plain) => text.to_owned(),
        Some(text) if !text.contains(char::is_control) => format!("'{}'", text.replace('\'', r"'\''")),
        _ => {
            let escape =
                |&byte| if plain(byte) { char::from(byte).to_string() } else { format!("\\{byte:03o}") };
            format!("$'{}'", path.as_os_str().as_bytes().iter().map(escape).collect::<String>())
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::process::Command;

    use super::*;

    #[test]
    fn a_shell_reads_a_quoted_path_back_unchanged() {
        let paths: [&[u8]; 5] =
            [b"/srv/a-b", b"/a b/it's $HOME", b"/new\nline", b"/\xff7'\\", "/שלום*".as_bytes()];
        for path in paths {
            let script = format!("printf %s {}", quote(Path::new(OsStr::from_bytes(path))));
            assert_eq!(Command::new("bash").args(["-c", &script]).output().unwrap().stdout, path);
        }
    }
}
