//! What a URL names: a share, and a path in it.

use std::fmt;

use hyper::Uri;
use percent_encoding::percent_encode;
use serde::{Deserialize, Serialize};

use crate::edge::http::names_in;
use crate::edge::http::pages::ENCODED;

/// The share's name comes first. With no names, it is the list of shares.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(super) struct Place(Vec<Vec<u8>>);

impl Place {
    /// `None` if a step is not a name.
    pub(super) fn parse(path: &str) -> Option<Self> {
        let names = names_in(path);
        let is_name = |name: &Vec<u8>| {
            !matches!(&name[..], b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
        };
        names.iter().all(is_name).then_some(Self(names))
    }

    /// Reads a header's URL, and gives its host too if it has one. Some clients encode less than they should.
    pub(super) fn in_url(url: &[u8]) -> Option<(Option<String>, Self)> {
        const LAX: &percent_encoding::AsciiSet =
            &percent_encoding::CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`').add(b'#');
        let uri: Uri = percent_encode(url.trim_ascii(), LAX).to_string().parse().ok()?;
        let place = Self::parse(uri.path()).filter(|_| uri.path().starts_with('/'))?;
        Some((uri.host().map(str::to_ascii_lowercase), place))
    }

    pub(super) fn share(&self) -> Option<String> {
        self.0.first().map(|name| String::from_utf8_lossy(name).into())
    }

    pub(super) fn path(&self) -> Vec<u8> {
        self.0.get(1..).unwrap_or_default().join(&b'/')
    }

    pub(super) fn name(&self) -> Vec<u8> {
        self.0.last().cloned().unwrap_or_default()
    }

    /// `None` for a share's top.
    pub(super) fn parent(&self) -> Option<Self> {
        (self.0.len() > 1).then(|| Self(self.0[..self.0.len() - 1].to_vec()))
    }

    pub(super) fn join(&self, name: &[u8]) -> Self {
        Self(self.0.iter().cloned().chain([name.into()]).collect())
    }

    /// Whether it is `other`, or beneath it.
    pub(super) fn is_within(&self, other: &Self) -> bool {
        self.0.starts_with(&other.0)
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        self.is_within(other) || other.is_within(self)
    }

    /// Where it is once a folder that it is within has moved.
    pub(super) fn moved(&self, from: &Self, to: &Self) -> Self {
        Self([&to.0, &self.0[from.0.len()..]].concat())
    }

    /// It has nothing that XML or a header would need escaped.
    pub(super) fn href(&self, is_folder: bool) -> String {
        format!("{self}{}", if is_folder { "/" } else { "" })
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|name| write!(f, "/{}", percent_encode(name, ENCODED)))
    }
}

impl From<Place> for String {
    fn from(place: Place) -> Self {
        place.to_string()
    }
}

impl TryFrom<String> for Place {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text).ok_or("it is not a path")
    }
}
