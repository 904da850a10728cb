//! Permissions and path patterns on their own.

use actix_subsession::{
    ErrorKind,
    auth::{PathPattern, Permission},
};

use super::site::permission;
use crate::support::fails;

fn agree(table: &str, answer: impl Fn(&str, &str) -> bool) -> usize {
    let check = |row: &&str| {
        let [one, other, expected] = row.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{row}")
        };
        assert_eq!(answer(one, other).to_string(), expected, "{row}");
    };
    table.lines().inspect(check).count()
}

fn matches(pattern: &str, path: &str) -> bool {
    pattern.parse::<PathPattern>().unwrap().matches(path)
}

#[test]
fn all_400_answers_agree_with_shiro() {
    let implies = |granted: &str, wanted: &str| permission(granted).implies(&permission(wanted));
    let permissions = agree(include_str!("shiro-answers/permissions.tsv"), implies);
    let patterns = agree(include_str!("shiro-answers/patterns.tsv"), matches);
    assert_eq!(permissions + patterns, 400);
}

#[test]
fn an_empty_part_or_word_is_refused() {
    for text in ["", " ", "doc:", ":doc", "doc::42", "doc: :42", "doc:,", "doc:a,,b", "doc:*,"] {
        assert!(fails(text.parse::<Permission>(), ErrorKind::InvalidInput).contains("empty"));
    }
    fails(permission("doc").literal(""), ErrorKind::InvalidInput);
}

#[test]
fn a_users_id_stays_one_literal_part() {
    for id in ["*", "1,2", "1:2", " 1", "1,*"] {
        let own = permission("doc:edit").literal(id).unwrap();
        assert!(own.implies(&own) && permission("doc:edit:*").implies(&own), "{id}");
        for other in ["doc:edit:1", "doc:edit:1:2", "doc:edit:*", "doc:edit"].map(permission) {
            assert!(!own.implies(&other), "{id} gave {other}");
            assert!(!permission(&own.to_string()).implies(&other), "{own} gave {other}");
        }
        assert!(!permission("doc:edit:1,2").implies(&own), "{id}");
    }
}

#[test]
fn case_matters_only_on_request() {
    let (granted, wanted) = (permission("Doc:Édit"), permission("doc:édit"));
    assert!(granted.implies(&wanted));
    assert!(!granted.clone().case_sensitive().implies(&wanted));
    assert!(!granted.implies(&wanted.case_sensitive()));
    assert!(granted.implies(&granted.clone().case_sensitive()));
}

#[test]
fn a_pattern_that_would_mislead_is_refused() {
    for (text, fault) in
        [("admin/**", "start"), ("/a//b", "empty"), ("/admin**", "`**`"), ("/u/{id}", "brace")]
    {
        assert!(fails(text.parse::<PathPattern>(), ErrorKind::InvalidInput).contains(fault));
    }
}

/// The definition, by trying every split.
fn by_definition<T: PartialEq>(
    pattern: &[T],
    items: &[T],
    star: &T,
    fit: fn(&T, &T) -> bool,
) -> bool {
    match (pattern, items) {
        ([first, rest @ ..], _) if first == star => {
            (0..=items.len()).any(|taken| by_definition(rest, &items[taken..], star, fit))
        }
        ([first, rest @ ..], [item, items @ ..]) => {
            fit(first, item) && by_definition(rest, items, star, fit)
        }
        _ => pattern.is_empty() && items.is_empty(),
    }
}

/// Every join of one to `longest` of the `pieces`.
pub(super) fn joins(pieces: &[&str], longest: usize) -> Vec<String> {
    let (mut all, mut last) = (Vec::new(), vec![String::new()]);
    for _ in 0..longest {
        let longer =
            last.iter().flat_map(|start| pieces.iter().map(move |end| start.clone() + end));
        last = longer.collect();
        all.extend(last.clone());
    }
    all
}

#[test]
fn every_short_pattern_matches_as_defined() {
    fn segment_fits(pattern: &&str, segment: &&str) -> bool {
        let [pattern, segment] = [pattern, segment].map(|text| text.chars().collect::<Vec<_>>());
        by_definition(&pattern, &segment, &'*', |wanted, char| *wanted == '?' || wanted == char)
    }
    let paths = joins(&["/a", "/é", "/aéa", "/"], 4);
    for pattern in joins(&["/**", "/*", "/a", "/?", "/*a", "/a*é*"], 3) {
        let segments: Vec<_> = pattern.split('/').collect();
        for path in &paths {
            let items: Vec<_> = path.split('/').collect();
            let expected = by_definition(&segments, &items, &"**", segment_fits);
            assert_eq!(matches(&pattern, path), expected, "{pattern} on {path}");
        }
    }
}

/// Trying every split would outlast the universe.
#[test]
fn no_path_stalls_a_pattern() {
    assert!(!matches(&format!("{}/b", "/**/a".repeat(20)), &"/a".repeat(30_000)));
    assert!(!matches(&format!("/{}b", "*a".repeat(20)), &format!("/{}", "a".repeat(60_000))));
}
