//! Mutations of text: its numbers, words and lines, and characters that trip up slicing and changes of case.

use rand::Rng;
use rand::rngs::StdRng;

use crate::binary::stretch;
use crate::{extreme, pick};

const CHARACTERS: &str =
    "éßİK\u{a0}\u{2003}\u{feff}\u{202e}\u{301}–٣²𝟗💾\0\u{1b}\t\r\n \"'\\/.,:;-+*#%=<>()[]{}?!@LW";
const NUMBERS: [&str; 12] =
    ["0", "-1", "00", "24", "60", "9999", "-9999", "1e308", "0.0000000001", "1.5", "NaN", "inf"];
const MAX_BYTES: usize = 64 << 10;

/// Runs of digits, runs of letters, and each other character.
fn words(text: &str) -> Vec<String> {
    let characters = Vec::from_iter(text.chars());
    let is_letter = |c: &char| c.is_alphabetic() || *c == '_';
    let are_alike =
        |a: &char, b: &char| (a.is_ascii_digit() && b.is_ascii_digit()) || (is_letter(a) && is_letter(b));
    characters.chunk_by(are_alike).map(String::from_iter).collect()
}

fn lines(text: &str) -> Vec<String> {
    text.split_inclusive('\n').map(String::from).collect()
}

fn number(dice: &mut StdRng) -> String {
    match dice.random_range(0..6) {
        0 => dice.random_range(0..62).to_string(),
        1 => "9".repeat(*pick(dice, &[10, 19, 20, 40, 400])),
        2 | 3 => pick(dice, &NUMBERS).to_string(),
        _ => extreme(dice).to_string(),
    }
}

pub(crate) fn mutate(dice: &mut StdRng, own: &[u8], other: &[u8]) -> Vec<u8> {
    let cut = if own.contains(&b'\n') && dice.random_ratio(1, 3) { lines } else { words };
    let [mut parts, others] = [own, other].map(|bytes| cut(&String::from_utf8_lossy(bytes)));
    parts.push(String::new());
    let is_number = |at: &usize| parts[*at].starts_with(|c: char| c.is_ascii_digit());
    let numbers = Vec::from_iter((0..parts.len()).filter(is_number));
    let at = dice.random_range(0..parts.len());
    match dice.random_range(0..12) {
        0..4 if !numbers.is_empty() => parts[*pick(dice, &numbers)] = number(dice),
        4 => parts[at].clear(),
        5 => parts[at] = parts[at].to_uppercase(),
        6 => parts[at] = parts[at].repeat(*pick(dice, &[2, 3, 70, 300])),
        7 => drop(parts.splice(at..at, others[stretch(dice, others.len())].iter().cloned())),
        8 if !others.is_empty() => parts[at].clone_from(pick(dice, &others)),
        9 => parts.truncate(at),
        _ => {
            let (odd, place) =
                (*pick(dice, &Vec::from_iter(CHARACTERS.chars())), dice.random_range(0..=parts[at].len()));
            let place = parts[at].floor_char_boundary(place);
            parts[at].insert(place, odd);
        }
    }
    let mut text = parts.concat();
    text.truncate(text.floor_char_boundary(MAX_BYTES));
    text.into()
}
