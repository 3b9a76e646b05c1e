//! Mutations of the headers that ask for ranges.

use hyper::header::{self, HeaderMap};
use longhaul_fuzz::{Fuzzer, Shape};

use super::conditions::Validators;

#[test]
fn ranges_lie_within_the_file_and_come_to_no_more_than_it() {
    let samples = ["bytes=0-0, -10,50-59", "bytes=7-", "BYTES=-500"];
    Fuzzer::new(Shape::Text, samples).run_on_text(4000, |text| {
        let Ok(value) = text.parse() else { return false };
        let headers = HeaderMap::from_iter([(header::RANGE, value)]);
        // A server behind the proxy may state any size.
        let sizes = [0, 1, 100, 1 << 48, u64::MAX].into_iter();
        let met = sizes.filter_map(|size| Some((size, Validators::default().ranges(&headers, size)?)));
        let check = |(size, ranges): &(u64, Vec<std::ops::Range<u64>>)| {
            assert!(ranges.len() <= 64 && ranges.iter().all(|it| it.start < it.end && it.end <= *size));
            assert!(ranges.iter().map(|it| u128::from(it.end - it.start)).sum::<u128>() <= (*size).into());
        };
        met.inspect(check).count() > 0
    });
}
