//! The If header (RFC 4918, section 10.4).

use super::place::Place;

const MAX_LISTS: usize = 256;

#[derive(Debug, PartialEq)]
pub(super) enum Condition {
    Token(String),
    /// With its quotes.
    Tag(String),
}

/// Conditions that must all be as they say. The header holds if any list does.
#[derive(Debug, PartialEq)]
pub(super) struct List {
    pub(super) place: Place,
    pub(super) conditions: Vec<(Condition, bool)>,
}

/// A list that names no resource is of `own`.
pub(super) fn parse(header: &str, own: &Place) -> Option<Vec<List>> {
    let (mut rest, mut place, mut lists) = (header.trim_start(), own.clone(), Vec::new());
    while !rest.is_empty() && lists.len() < MAX_LISTS {
        if let Some(url) = enclosed(&mut rest, '<', '>') {
            place = Place::in_url(url.as_bytes())?.1;
        }
        rest = rest.strip_prefix('(')?.trim_start();
        let mut conditions = Vec::new();
        while conditions.is_empty() || !rest.starts_with(')') {
            let is_negated = rest.get(..3).is_some_and(|word| word.eq_ignore_ascii_case("not"));
            rest = rest[if is_negated { 3 } else { 0 }..].trim_start();
            let token = enclosed(&mut rest, '<', '>').map(Condition::Token);
            conditions
                .push((token.or_else(|| enclosed(&mut rest, '[', ']').map(Condition::Tag))?, !is_negated));
        }
        rest = rest[1..].trim_start();
        lists.push(List { place: place.clone(), conditions });
    }
    Some(lists).filter(|lists| !lists.is_empty() && rest.is_empty())
}

fn enclosed(rest: &mut &str, open: char, close: char) -> Option<String> {
    let (inside, after) = rest.strip_prefix(open)?.split_once(close)?;
    *rest = after.trim_start();
    Some(inside.trim().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_are_of_the_last_resource_named_and_nonsense_is_refused() {
        let [own, other] = ["/s/a", "/s/b c"].map(|path| Place::parse(path).unwrap());
        let lists =
            parse("(<urn:x> [\"e\"]) <http://h/s/b%20c> (Not <DAV:no-lock>)( not[\"f\"] )", &own).unwrap();
        let (token, tag) = (|it: &str| Condition::Token(it.into()), |it: &str| Condition::Tag(it.into()));
        let expected = [
            List { place: own.clone(), conditions: vec![(token("urn:x"), true), (tag("\"e\""), true)] },
            List { place: other.clone(), conditions: vec![(token("DAV:no-lock"), false)] },
            List { place: other, conditions: vec![(tag("\"f\""), false)] },
        ];
        assert_eq!(lists, expected);
        for bad in ["", "()", "(<a>", "<http://h/s>", "(a)", "(<a>) x", "(noé)", "</s/../a> (<a>)"] {
            assert_eq!(parse(bad, &own), None, "{bad}");
        }
    }
}
