//! The plain page that we show to people.
//!
//! Invariant: it needs no style sheet, script or image, so no Content-Security-Policy breaks it.

/// `text` for the content of an element or of a quoted attribute.
pub(crate) fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for char in text.chars() {
        match char {
            // A browser would turn a bare carriage return into a line feed.
            '&' | '<' | '>' | '"' | '\'' | '\r' => escaped += &format!("&#{};", u32::from(char)),
            _ => escaped.push(char),
        }
    }
    escaped
}

/// A whole document. `title` is text; `head` and `body` are markup.
pub(crate) fn page(title: &str, head: &str, body: &str) -> String {
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
{head}<title>{}</title>
{body}
</html>
"#,
        escape(title)
    )
}
