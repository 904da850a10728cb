//! The input is three permissions, one a line. The last also serves as a user's text.
#![no_main]

use actix_subsession::auth::Permission;

fn parse(text: &str) -> Option<Permission> {
    let has_empty_word = text.split([':', ',']).any(|word| word.trim().is_empty());
    let parsed = text.parse::<Permission>().ok();
    assert_eq!(parsed.is_none(), has_empty_word);
    parsed.inspect(|permission| assert!(permission.implies(permission)))
}

/// A user's text is one part: it is no wildcard, no list and no further part, even once displayed.
fn check_literal(text: &str) {
    let Ok(own) = parse("doc").unwrap().literal(text) else { return assert!(text.is_empty()) };
    let displayed = own.to_string();
    assert!(displayed.matches([':', ',']).eq([":"]));
    let others = parse("doc").unwrap().literal(format!("{text}-2")).unwrap();
    assert!(!own.implies(&others) && !parse(&displayed).unwrap().implies(&others));
    assert!(parse("doc:*").unwrap().implies(&own) && !own.implies(&parse("doc:*").unwrap()));
}

libfuzzer_sys::fuzz_target!(|input: &str| {
    let lines: Vec<_> = input.splitn(3, '\n').collect();
    check_literal(lines[lines.len() - 1]);
    let parsed: Vec<_> = lines.into_iter().filter_map(parse).collect();
    if let [wide, middle, narrow] = &parsed[..] {
        assert!(wide.implies(narrow) || !(wide.implies(middle) && middle.implies(narrow)));
        assert!(wide.implies(middle) || !wide.clone().case_sensitive().implies(middle));
    }
});
