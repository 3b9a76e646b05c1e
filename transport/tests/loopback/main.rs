//! Real endpoints on loopback, driven through the public interface.

#![allow(clippy::unwrap_used)]

mod dialling;
mod ending;
mod keys;
mod link;
mod pair;
mod streams;
mod values;
