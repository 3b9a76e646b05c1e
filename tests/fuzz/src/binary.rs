//! Mutations that know nothing of a format but, at most, its word size.

use std::ops::Range;

use rand::Rng;
use rand::rngs::StdRng;

use crate::{extreme, pick};

pub(crate) fn stretch(dice: &mut StdRng, length: usize) -> Range<usize> {
    let (start, most) = (dice.random_range(0..=length), *pick(dice, &[1, 4, 16, 256]));
    start..length.min(start + dice.random_range(0..=most))
}

pub(crate) fn mutate(dice: &mut StdRng, bytes: &mut Vec<u8>, other: &[u8]) {
    let place = stretch(dice, bytes.len());
    let at = place.start;
    match dice.random_range(0..9) {
        0 | 1 if at < bytes.len() => bytes[at] ^= 1 << dice.random_range(0..8),
        2 => dice.fill(&mut bytes[place]),
        3 => bytes.truncate(at),
        4 => drop(bytes.drain(place)),
        5 => drop(bytes.splice(place, other[stretch(dice, other.len())].iter().copied())),
        6 => drop(bytes.splice(at..at, bytes[place].repeat(*pick(dice, &[1, 2, 17, 300])))),
        7 => {
            let mut varint = Vec::new();
            prost::encoding::encode_varint(extreme(dice), &mut varint);
            bytes.splice(place, varint);
        }
        _ => overwrite(bytes, at, &extreme(dice).to_be_bytes()[*pick(dice, &[0, 4, 6, 7])..]),
    }
}

pub(crate) fn mutate_word(dice: &mut StdRng, bytes: &mut [u8]) {
    let at = 4 * dice.random_range(0..=bytes.len() / 4);
    match dice.random_range(0..3) {
        0 => overwrite(bytes, at, &dice.random_range(0..24_u32).to_be_bytes()),
        1 => overwrite(bytes, at, &extreme(dice).to_be_bytes()[4..]),
        _ => overwrite(bytes, at, &extreme(dice).to_be_bytes()),
    }
}

fn overwrite(bytes: &mut [u8], at: usize, new: &[u8]) {
    bytes[at..].iter_mut().zip(new).for_each(|(old, new)| *old = *new);
}
