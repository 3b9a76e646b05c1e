//! Changes one field of a message, at any depth, and keeps the lengths around it right. It needs no schema: whatever
//! reads as a message is taken for one.

use prost::encoding::{decode_varint, encode_varint};
use rand::Rng;
use rand::rngs::StdRng;

use crate::{binary, extreme, pick};

const MAX_DEPTH: u32 = 8;
const MAX_TAG: u64 = 20;
const MAX_REPEATED_BYTES: usize = 64 << 10;

#[derive(Clone)]
enum Value {
    Varint(u64),
    Fixed64([u8; 8]),
    Delimited(Vec<u8>),
    Fixed32([u8; 4]),
}

type Field = (u64, Value);

fn read(mut rest: &[u8]) -> Option<Vec<Field>> {
    let mut fields = Vec::new();
    while !rest.is_empty() {
        let key = decode_varint(&mut rest).ok().filter(|key| (1..=MAX_TAG).contains(&(key >> 3)))?;
        let value = match key & 7 {
            0 => Value::Varint(decode_varint(&mut rest).ok()?),
            1 => Value::Fixed64(rest.split_off(..8)?.try_into().ok()?),
            2 => {
                let length = decode_varint(&mut rest).ok()?;
                Value::Delimited(rest.split_off(..length as usize)?.into())
            }
            5 => Value::Fixed32(rest.split_off(..4)?.try_into().ok()?),
            _ => return None,
        };
        fields.push((key >> 3, value));
    }
    Some(fields)
}

fn write(fields: &[Field]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (tag, value) in fields {
        let (kind, number, rest) = match value {
            Value::Varint(number) => (0, Some(*number), &[][..]),
            Value::Fixed64(own) => (1, None, &own[..]),
            Value::Delimited(own) => (2, Some(own.len() as u64), &own[..]),
            Value::Fixed32(own) => (5, None, &own[..]),
        };
        [tag << 3 | kind].into_iter().chain(number).for_each(|it| encode_varint(it, &mut bytes));
        bytes.extend(rest);
    }
    bytes
}

pub(crate) fn mutate(dice: &mut StdRng, bytes: &mut Vec<u8>, other: &[u8], depth: u32) {
    let Some(mut fields) = read(bytes).filter(|it| !it.is_empty() && depth < MAX_DEPTH) else {
        return binary::mutate(dice, bytes, other);
    };
    // Of two, the larger is taken, since it has more fields within.
    let [a, b] = [(); 2].map(|()| dice.random_range(0..fields.len()));
    let size = |at: usize| write(&fields[at..=at]).len();
    let at = if dice.random() && size(b) > size(a) { b } else { a };
    let copies = (*pick(dice, &[1, 1, 2, 70, 1100])).min(MAX_REPEATED_BYTES / size(at));
    match (dice.random_range(0..20), &mut fields[at].1) {
        (0, _) => drop(fields.remove(at)),
        (1, _) => fields.extend(vec![fields[at].clone(); copies]),
        (2, _) => fields.push((dice.random_range(1..=13), Value::Varint(extreme(dice)))),
        (3, _) => fields.extend(read(other).filter(|it| !it.is_empty()).map(|it| pick(dice, &it).clone())),
        (4..8, Value::Varint(number)) => *number = number.wrapping_add_signed(dice.random_range(-3..=3)),
        (_, Value::Varint(number)) => *number = extreme(dice),
        (_, Value::Fixed64(own)) => *own = extreme(dice).to_le_bytes(),
        (_, Value::Fixed32(own)) => *own = (extreme(dice) as u32).to_le_bytes(),
        (_, Value::Delimited(own)) => mutate(dice, own, other, depth + 1),
    }
    *bytes = write(&fields);
}
