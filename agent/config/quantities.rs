//! Rates and sizes as people write them. What could be read in two ways is refused with both.

use std::num::NonZeroU32;

use longhaul_transport::{Limit, Rate};

use crate::report::units;

/// No link comes near it, so more is a slip of the unit.
const MAX_BITS_PER_SECOND: f64 = 1e15;
const RATE_FORMS: &str = "\"20 Mbit/s\", \"2.5 MB/s\", \"paused\" or \"unlimited\"";

/// The number, as written and as read, and the unit that follows it.
fn split(text: &str) -> Option<(&str, f64, &str)> {
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    Some((digits, digits.parse().ok()?, unit.trim()))
}

fn strip_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    text.split_at_checked(prefix.len()).filter(|(start, _)| start.eq_ignore_ascii_case(prefix)).map(|it| it.1)
}

fn strip_suffix<'a>(text: &'a str, suffix: &str) -> Option<&'a str> {
    let (rest, end) = text.split_at_checked(text.len().checked_sub(suffix.len())?)?;
    end.eq_ignore_ascii_case(suffix).then_some(rest)
}

/// A unit's multiplier, the letter for it, and the rest of the unit.
fn scale(unit: &str) -> (f64, &'static str, &str) {
    for (power, (letter, word)) in (1..).zip([("k", "kilo"), ("M", "mega"), ("G", "giga"), ("T", "tera")]) {
        let Some(rest) = strip_prefix(unit, word).or_else(|| strip_prefix(unit, letter)) else { continue };
        return match strip_prefix(rest, "i") {
            Some(rest) => (1024_f64.powi(power), letter, rest),
            None => (1000_f64.powi(power), letter, rest),
        };
    }
    (1.0, "", unit)
}

pub(crate) fn limit(text: &str) -> Result<Limit, String> {
    let text = text.trim();
    let pause_or_not = || format!("{text:?} is ambiguous; write \"paused\" or \"unlimited\"");
    match text.to_lowercase().as_str() {
        "paused" | "pause" => return Ok(Limit::Paused),
        "unlimited" => return Ok(Limit::Unlimited),
        "off" | "none" => return Err(pause_or_not()),
        _ => {}
    }
    let unknown = || format!("{text:?} is not a rate, such as {RATE_FORMS}");
    let (digits, number, unit) = split(text).ok_or_else(unknown)?;
    if unit.starts_with(',') {
        return Err(format!("{text:?} has a comma; write decimals with a point, and thousands with nothing"));
    }
    if number == 0.0 {
        return Err(pause_or_not());
    }
    let timed = ["/s", "/sec", "/second", "ps", "per second"].iter().find_map(|end| strip_suffix(unit, end));
    let amount = timed.unwrap_or(unit).trim_end();
    let (multiplier, letter, noun) = scale(amount);
    // The case of a lone `b` tells bits from bytes only if the writer minded case at all.
    let (lower, upper) = (!unit.contains(char::is_uppercase), !unit.contains(char::is_lowercase));
    let bits_each = match (noun.to_lowercase().as_str(), timed) {
        ("bit" | "bits", _) => 1.0,
        ("byte" | "bytes", _) => 8.0,
        ("b", Some(_)) if noun == "B" && !(upper && unit.ends_with("PS")) => 8.0,
        ("b", Some(_)) if noun == "b" && (!lower || unit.ends_with("ps")) => 1.0,
        ("", None) if letter.is_empty() => {
            return Err(format!(
                "{text:?} is ambiguous without a unit; write \"{digits} Mbit/s\", \"{digits} kbit/s\", \
                 \"{digits} MB/s\" or \"{digits} KiB/s\""
            ));
        }
        ("" | "b", _) => {
            let binary = match letter {
                "" => String::new(),
                _ => format!(" (\"{digits} {}iB/s\" as rclone counts them)", letter.to_uppercase()),
            };
            return Err(format!(
                "{text:?} is ambiguous; write \"{digits} {letter}bit/s\" for bits, or \"{digits} {letter}B/s\" \
                 for bytes{binary}"
            ));
        }
        _ => return Err(unknown()),
    };
    let bits = (number * multiplier * bits_each).round();
    if bits < Rate::MIN.bits_per_second() as f64 {
        let lowest = units::limit(Limit::At(Rate::MIN));
        return Err(format!(
            "{text:?} is under the lowest rate, {lowest}; to stop transfers, write \"paused\""
        ));
    }
    if bits > MAX_BITS_PER_SECOND {
        return Err(format!("{text:?} is more than any link carries; for no limit, write \"unlimited\""));
    }
    Ok(Limit::At(Rate::from_bits_per_second(bits as u64)))
}

/// The limit of something that is meant to end, and so cannot be paused.
pub(crate) fn moving_limit(text: &str) -> Result<Limit, String> {
    match limit(text)? {
        Limit::Paused => Err("it would never finish if paused; give a rate, or \"unlimited\"".to_owned()),
        limit => Ok(limit),
    }
}

/// In bytes, which is what a bare number is.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    let unknown = || format!("{text:?} is not a size, such as \"500 kB\", \"2 GiB\" or a number of bytes");
    let (digits, number, unit) = split(text.trim()).ok_or_else(unknown)?;
    let (multiplier, letter, noun) = scale(unit);
    match noun.to_lowercase().as_str() {
        "" if unit.len() == 1 => Err(format!(
            "{text:?} is ambiguous; write \"{digits} {letter}B\" or \"{digits} {}iB\"",
            letter.to_uppercase()
        )),
        "" | "b" | "byte" | "bytes" if letter.is_empty() => digits.parse().map_err(|_| unknown()),
        "" | "b" | "byte" | "bytes" if number * multiplier < u64::MAX as f64 => {
            Ok((number * multiplier).round() as u64)
        }
        _ => Err(unknown()),
    }
}

pub(super) fn streams(text: &str) -> Result<Option<NonZeroU32>, String> {
    if text.eq_ignore_ascii_case("unlimited") {
        return Ok(None);
    }
    text.parse()
        .map(Some)
        .map_err(|_| format!("{text:?} is neither a whole number from 1 up nor \"unlimited\""))
}

pub(crate) fn depth(text: &str) -> Result<u32, String> {
    text.parse().map(NonZeroU32::get).map_err(|_| {
        format!(
            "{text:?} is not a whole number from 1 up; at 1, only the files directly in a folder are taken"
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_with_a_clear_unit_is_read_and_printed_back_exactly() {
        let spellings: [(u64, &[&str]); 5] = [
            (10_000_000, &["10 Mbps", "10mbit", "10 mbps", "10Mb/s", "10 MBit/s", "10 megabits per second"]),
            (
                12_000_000,
                &["1.5 MB/s", "1.5MBps", "1500 kB/s", "1500 KB/sec", "1.5 Mbyte/s", "1.5\u{a0}MB/S"],
            ),
            (16 << 20, &["2 MiB/s", "2048 KiB/s", "16 Mibit/s"]),
            (16_000, &["16 kbit/s", "2000 B/s", "16000 bps"]),
            (1_234_567_891, &["1.234567891 Gbit/s"]),
        ];
        for (bits, texts) in spellings {
            let expected = Limit::from_bits_per_second(Some(bits));
            texts.iter().for_each(|text| assert_eq!(limit(text), Ok(expected), "{text}"));
            assert_eq!(limit(&units::limit(expected)), Ok(expected));
        }
        assert_eq!((limit("Paused"), limit("UNLIMITED")), (Ok(Limit::Paused), Ok(Limit::Unlimited)));
    }

    #[test]
    fn a_rate_with_two_readings_is_refused_with_both() {
        for text in ["10M", "10 mb", "10 MB", "10 mb/s", "10 MBPS", "10 M/s", "10"] {
            let why = limit(text).unwrap_err();
            assert!(why.contains("\"10 Mbit/s\"") && why.contains("\"10 MB/s\""), "{why}");
        }
        for text in ["0", "0 Mbit/s", "off"] {
            assert!(limit(text).unwrap_err().contains("\"paused\" or \"unlimited\""));
        }
        for text in
            ["", "fast", "-1 Mbit/s", "1,5 MB/s", "15 kbit/s", "1 MB/h", "9999 Tbit/s", "1 é", "1.2.3 Mbps"]
        {
            assert!(limit(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_are_decimal_or_binary_as_they_say() {
        assert_eq!(
            ["0", "12 B", "1.5 kB", "2mb", "2 MiB"].map(size),
            [0, 12, 1500, 2_000_000, 2 << 20].map(Ok)
        );
        for text in ["", "10M", "1.5", "-1", "1 Mbit", "1,000", "99999999999 TB"] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
