//! Quantities for people. Sizes are binary (MiB), and link rates decimal (Mbit/s).

use std::time::Duration;

use indicatif::HumanCount;

pub(crate) fn bytes(bytes: u64) -> String {
    scaled(bytes, 1024.0, &["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"])
}

pub(crate) fn bit_rate(bits_per_second: u64) -> String {
    scaled(bits_per_second, 1000.0, &["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"])
}

fn scaled(amount: u64, step: f64, units: &[&str]) -> String {
    let (mut value, mut unit) = (amount as f64, 0);
    while value >= step - 0.05 && unit + 1 < units.len() {
        value /= step;
        unit += 1;
    }
    format!("{value:.*} {}", usize::from(unit > 0), units[unit])
}

/// Such as `1 file` or `12,000 files`.
pub(crate) fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(number), if number == 1 { "" } else { "s" })
}

/// To the second, in at most two units.
pub(crate) fn span(duration: Duration) -> String {
    match duration.as_secs() {
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m {:02}s", seconds / 60, seconds % 60),
        seconds @ ..86400 => format!("{}h {:02}m", seconds / 3600, seconds / 60 % 60),
        seconds => format!("{}d {}h", seconds / 86400, seconds / 3600 % 24),
    }
}

/// Like `span`, but with fractions under a minute.
pub(crate) fn elapsed(duration: Duration) -> String {
    if duration.as_secs() < 60 { format!("{:.2}s", duration.as_secs_f64()) } else { span(duration) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_take_the_unit_that_fits() {
        assert_eq!(
            [0, 1023, 1024, (1 << 20) - 1, u64::MAX].map(bytes),
            ["0 B", "1023 B", "1.0 KiB", "1.0 MiB", "16.0 EiB"]
        );
        assert_eq!(bit_rate(169_400_000), "169.4 Mbit/s");
        assert_eq!([count(1, "file"), count(12_000, "file")], ["1 file", "12,000 files"]);
        assert_eq!(
            [59, 61, 3725, 90_000].map(|s| span(Duration::from_secs(s))),
            ["59s", "1m 01s", "1h 02m", "1d 1h"]
        );
    }
}
