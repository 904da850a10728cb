//! The input is a path pattern and, on the next line, a path. A matcher that tries every way to
//! split the path must agree.
#![no_main]

use std::collections::BTreeSet;

use actix_subsession::auth::PathPattern;

fn fits<T: PartialEq>(pattern: &[T], items: &[T], star: T, accepts: fn(&T, &T) -> bool) -> bool {
    let mut taken = BTreeSet::from([0]);
    for element in pattern {
        taken = if *element == star {
            taken.first().map(|&least| (least..=items.len()).collect()).unwrap_or_default()
        } else {
            let fits_at = |at: &usize| items.get(*at).is_some_and(|item| accepts(element, item));
            taken.into_iter().filter(fits_at).map(|at| at + 1).collect()
        };
    }
    taken.contains(&items.len())
}

fn segments(text: &str) -> Vec<Vec<char>> {
    text.split('/').map(|segment| segment.chars().collect()).collect()
}

libfuzzer_sys::fuzz_target!(|input: &str| {
    let (text, path) = input.split_once('\n').unwrap_or((input, "/"));
    let Ok(pattern) = text.parse::<PathPattern>() else { return };
    assert_eq!(pattern.to_string(), text);
    let expected = fits(&segments(text), &segments(path), vec!['*', '*'], |pattern, segment| {
        fits(pattern, segment, '*', |wanted, found| *wanted == '?' || wanted == found)
    });
    assert_eq!(pattern.matches(path), expected);
});
