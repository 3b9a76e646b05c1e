//! Mutations of the lines of an FTP server's listings.

use longhaul_fuzz::{Fuzzer, Shape};

use super::ftp_listing::{columns, facts};

#[test]
fn a_name_in_a_listing_is_taken_from_its_line() {
    let samples = [
        "Type=file;Size=3;Modify=20010909014640.5; a;b=c",
        "type=dir;modify=99991230000000; folder",
        "-rw-r--r--+  1 ftp ftp   7 Jan 01  2001 .a b",
        "drwxr-sr-t   2 0 0 4096 Feb 28 12:30 folder",
        "lrwxrwxrwx   1 ftp ftp   7 Dec 31  1969 link -> target",
        "01-01-01  12:00AM       <DIR>          d",
        "10-19-20  03:19PM                 1234 file.txt",
    ];
    Fuzzer::new(Shape::Text, samples).run_on_text(1500, |line| {
        let names = [facts(line), columns(line)].into_iter().flatten();
        names.inspect(|(name, _)| assert!(name == "." || line.contains(name), "{name:?}")).count() > 0
    });
}
