//! Reads a service's file in one request where it can, and goes on where it was if that breaks off.

use std::cell::RefCell;
use std::io::{self, Read};
use std::ops::Range;

use super::Medium;
use crate::folder::is_absent;

/// For one read, each without a byte coming of it.
const MAX_TRIES: usize = 3;

type Open = Box<dyn Fn(Range<u64>) -> io::Result<Box<dyn Read>>>;

pub(crate) struct Stream {
    open: Open,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    expected_end: u64,
    /// With what it has yet to give.
    body: Option<(Box<dyn Read>, Range<u64>)>,
}

impl Stream {
    pub(super) fn new(open: impl Fn(Range<u64>) -> io::Result<Box<dyn Read>> + 'static) -> Self {
        Self { open: Box::new(open), state: RefCell::default() }
    }
}

impl Medium for Stream {
    fn expect(&self, span: Range<u64>) {
        self.state.borrow_mut().expected_end = span.end;
    }

    fn read_exact_at(&self, mut bytes: &mut [u8], mut offset: u64) -> io::Result<()> {
        let (state, mut failures) = (&mut *self.state.borrow_mut(), 0);
        while !bytes.is_empty() {
            let wanted = offset..state.expected_end.max(offset + bytes.len() as u64);
            let (mut body, rest) =
                match state.body.take().filter(|(_, rest)| rest.start == offset && !rest.is_empty()) {
                    Some(body) => body,
                    None => ((self.open)(wanted.clone())?, wanted),
                };
            match body.read(bytes) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(count) => {
                    (bytes, offset, failures) = (&mut bytes[count..], offset + count as u64, 0);
                    state.body = Some((body, offset..rest.end));
                }
                Err(error) if failures + 1 == MAX_TRIES => return Err(error),
                Err(_) => failures += 1,
            }
        }
        Ok(())
    }

    fn append(&self, offset: u64, length: usize, out: &mut Vec<u8>) -> io::Result<bool> {
        let start = out.len();
        out.resize(start + length, 0);
        match self.read_exact_at(&mut out[start..], offset) {
            Err(error) if is_absent(&error) || error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
            result => result.map(|()| true),
        }
    }
}
