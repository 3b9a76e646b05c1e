//! Quantities for people. Sizes are binary (MiB), and link rates decimal (Mbit/s).

use std::time::Duration;

use indicatif::HumanCount;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use longhaul_engine::ShareState;
use longhaul_transport::{Allowance, Limit};

pub(crate) fn bytes(bytes: u64) -> String {
    scaled(bytes, 1024.0, &["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"])
}

/// Exact, and as the configuration takes it.
pub(crate) fn size(bytes: u64) -> String {
    const UNITS: [(u64, &str); 8] = [
        (1 << 40, "TiB"),
        (1_000_000_000_000, "TB"),
        (1 << 30, "GiB"),
        (1_000_000_000, "GB"),
        (1 << 20, "MiB"),
        (1_000_000, "MB"),
        (1 << 10, "KiB"),
        (1_000, "kB"),
    ];
    let fitting = UNITS.into_iter().find(|&(step, _)| bytes > 0 && bytes.is_multiple_of(step));
    let (step, unit) = fitting.unwrap_or((1, "B"));
    format!("{} {unit}", bytes / step)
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

/// Such as `a, b`, or `none`.
pub(crate) fn all_of<'a>(names: impl Iterator<Item = &'a String>) -> String {
    let names = Vec::from_iter(names.map(String::as_str));
    if names.is_empty() { "none".to_owned() } else { names.join(", ") }
}

/// Such as `a, b and 190 more`.
pub(crate) fn some_of(names: &[&str]) -> String {
    const SHOWN: usize = 8;
    let more = names.get(SHOWN..).filter(|it| !it.is_empty()).map(|it| format!(" and {} more", it.len()));
    names[..names.len().min(SHOWN)].join(", ") + &more.unwrap_or_default()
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

/// Exact, and as the configuration takes it.
pub(crate) fn duration(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}

/// Exact, and as the configuration takes it.
pub(crate) fn limit(limit: Limit) -> String {
    const KIB_BITS: u64 = 8 << 10;
    const MIB_BITS: u64 = 8 << 20;
    match limit.bits_per_second() {
        None => "unlimited".to_owned(),
        Some(0) => "paused".to_owned(),
        Some(bits) if bits % MIB_BITS == 0 && bits % 1_000_000 != 0 => format!("{} MiB/s", bits / MIB_BITS),
        Some(bits) if bits % KIB_BITS == 0 && bits % 100_000 != 0 => format!("{} KiB/s", bits / KIB_BITS),
        Some(bits @ ..1_000_000) => format!("{} kbit/s", bits as f64 / 1e3),
        Some(bits @ ..1_000_000_000) => format!("{} Mbit/s", bits as f64 / 1e6),
        Some(bits) => format!("{} Gbit/s", bits as f64 / 1e9),
    }
}

/// Such as `20 Mbit/s` or `up 5 Mbit/s, down unlimited, 4 streams`.
pub(crate) fn allowance(Allowance { up, down, streams }: Allowance) -> String {
    let rates = if up == down { limit(up) } else { format!("up {}, down {}", limit(up), limit(down)) };
    match streams {
        Some(streams) => format!("{rates}, {}", count(streams.get().into(), "stream")),
        None => rates,
    }
}

/// Such as `Mon-Thu,Sat`, from days since Monday in order.
pub(crate) fn days(days: &[u32]) -> String {
    let name = |day: u32| ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"][day as usize];
    let range = |run: &[u32]| match *run {
        [first, .., last] => format!("{}-{}", name(first), name(last)),
        _ => name(run[0]).to_owned(),
    };
    days.chunk_by(|a, b| a + 1 == *b).map(range).collect::<Vec<_>>().join(",")
}

pub(crate) fn time_of_day(minutes: u32) -> String {
    format!("{:02}:{:02}", minutes / 60, minutes % 60)
}

/// Such as `Fri 2027-01-29 22:00 IST`.
pub(crate) fn moment(time: Timestamp, zone: &TimeZone) -> String {
    time.to_zoned(zone.clone()).strftime("%a %Y-%m-%d %H:%M %Z").to_string()
}

pub(crate) const SHARE_STATES: [ShareState; 9] = {
    use ShareState::*;
    [Scanning, Fetching, Waiting, Paused, Deferred, Held, Failed, Incomplete, Current]
};

pub(crate) fn share_state(state: ShareState) -> &'static str {
    match state {
        ShareState::Scanning => "scanning",
        ShareState::Fetching => "fetching",
        ShareState::Waiting => "waiting",
        ShareState::Paused => "paused",
        ShareState::Deferred => "deferred",
        ShareState::Held => "held",
        ShareState::Failed => "failed",
        ShareState::Incomplete => "incomplete",
        ShareState::Current => "current",
    }
}

pub(crate) fn zone(zone: &TimeZone) -> &str {
    zone.iana_name().unwrap_or("the system's time zone")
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
        assert_eq!([0, 1025, 200 << 30, 1_500_000_000].map(size), ["0 B", "1025 B", "200 GiB", "1500 MB"]);
        assert_eq!(bit_rate(169_400_000), "169.4 Mbit/s");
        assert_eq!([count(1, "file"), count(12_000, "file")], ["1 file", "12,000 files"]);
        assert_eq!(
            [59, 61, 3725, 90_000].map(|s| span(Duration::from_secs(s))),
            ["59s", "1m 01s", "1h 02m", "1d 1h"]
        );
    }
}
