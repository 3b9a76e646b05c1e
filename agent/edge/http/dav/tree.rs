//! Goes through a file or a folder with all that is beneath it, a page of names at a time. It does not recurse, since a
//! thread's stack would not hold the deepest tree.

use longhaul_engine::Node;

use super::place::Place;
use super::request::{Request, is_folder};
use super::{Failure, Result};

pub(super) struct Tree<'a> {
    request: &'a Request,
    top: &'a Place,
    is_deep: bool,
    /// The top, until it has been entered.
    first: Option<Node>,
    /// From the top down to what was entered last.
    levels: Vec<Level>,
}

struct Level {
    place: Place,
    node: Node,
    /// The last name that has been listed, and the members that have yet to be entered.
    after: Vec<u8>,
    members: std::vec::IntoIter<Node>,
}

/// Each node is entered, and is left after its members.
pub(super) enum Visit {
    Enter(Place, Node),
    Leave(Place, Node),
}

impl<'a> Tree<'a> {
    /// Unless it `is_deep`, it has only its top.
    pub(super) fn new(request: &'a Request, top: &'a Place, node: &Node, is_deep: bool) -> Self {
        Self { request, top, is_deep, first: Some(node.clone()), levels: Vec::new() }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Visit>> {
        if let Some(node) = self.first.take() {
            return Ok(Some(self.enter(self.top.clone(), node)));
        }
        let Some(level) = self.levels.last_mut() else { return Ok(None) };
        if self.is_deep && is_folder(&level.node) && level.members.as_slice().is_empty() {
            let page = self.request.members(&level.place, &level.node, &mut level.after).await;
            level.members =
                page.map_err(|fault| Failure::from(fault).at(&level.place, self.top))?.into_iter();
        }
        Ok(match level.members.next() {
            Some(member) => {
                let place = level.place.join(&member.inode.name);
                Some(self.enter(place, member))
            }
            None => self.levels.pop().map(|level| Visit::Leave(level.place, level.node)),
        })
    }

    /// That of what has just been left, unless that was the top.
    pub(super) fn folder(&self) -> Option<&Node> {
        self.levels.last().map(|level| &level.node)
    }

    fn enter(&mut self, place: Place, node: Node) -> Visit {
        let visit = Visit::Enter(place.clone(), node.clone());
        self.levels.push(Level { place, node, after: Vec::new(), members: Vec::new().into_iter() });
        visit
    }
}

impl Failure {
    pub(super) fn of_member(self, place: &Place) -> Self {
        if matches!(self, Self::Member(..)) { self } else { Self::Member(place.clone(), self.into()) }
    }

    /// It names the place, unless that is the `top` of the tree.
    pub(super) fn at(self, place: &Place, top: &Place) -> Self {
        if place == top { self } else { self.of_member(place) }
    }
}
