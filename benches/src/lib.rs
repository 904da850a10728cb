//! What the handlers of all servers have in common, so that each does the same work.

/// The attributes that a page reads.
pub const PAGE: [&str; 5] = ["a0", "a1", "a2", "a3", "a4"];
/// The attribute that a page removes. It is never there.
pub const FLASH: &str = "flash";
/// The attributes that a form changes.
pub const FORM: [&str; 3] = ["a0", "a1", "a2"];

/// Adds 1 to the number in which a seeded value ends, so that the runner can count the edits.
pub fn edit(value: Option<String>) -> String {
    let mut bytes = value.unwrap_or_default().into_bytes();
    for digit in bytes.iter_mut().rev().take_while(|byte| byte.is_ascii_digit()) {
        *digit = if *digit == b'9' { b'0' } else { *digit + 1 };
        if *digit != b'0' {
            break;
        }
    }
    String::from_utf8(bytes).expect("only digits were replaced")
}
