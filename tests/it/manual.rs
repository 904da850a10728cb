//! The manual stays true to the repository: its Rust is compiled, and what it points to exists.

use std::{
    collections::HashSet,
    fs,
    path::{Path, PathBuf},
};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(root().join(path)).unwrap()
}

/// The files in `folder` and below it, relative to the root.
fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(root().join(folder)).unwrap();
    let paths = paths.map(|entry| folder.join(entry.unwrap().file_name()));
    paths.flat_map(|it| if root().join(&it).is_dir() { files(&it) } else { vec![it] }).collect()
}

fn has_extension(path: &Path, wanted: &str) -> bool {
    path.extension().is_some_and(|extension| extension == wanted)
}

fn pages() -> impl Iterator<Item = PathBuf> {
    let others =
        ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "SECURITY.md", "benches/README.md"];
    let in_docs = files(Path::new("docs")).into_iter().filter(|it| has_extension(it, "md"));
    in_docs.chain(others.map(PathBuf::from))
}

/// A page without its code blocks.
fn prose(page: &Path) -> String {
    read(page).split("```").step_by(2).collect()
}

/// The anchors that GitHub gives to a page's headings.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let mut words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.retain(|it| it.is_alphanumeric() || "-_".contains(it));
        words
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

#[test]
fn each_page_with_rust_is_a_doctest() {
    let wiring = read("src/manual.rs") + &read("src/lib.rs");
    let mut faults = Vec::new();
    for page in pages() {
        let name = page.to_str().unwrap().replace('\\', "/");
        let is_wired = wiring.contains(&format!("include_str!(\"../{name}\")"));
        for block in read(&page).split("```").skip(1).step_by(2) {
            match block.lines().next().unwrap() {
                "" => faults.push(format!("{name} has a block that names no language")),
                "rust" | "rust,no_run" if is_wired => {}
                "rust" | "rust,no_run" => faults.push(format!("src/manual.rs lacks {name}")),
                tag if tag.starts_with("rust") => faults.push(format!("{name} has a {tag} block")),
                _ => {}
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn each_link_leads_to_a_file_and_a_heading() {
    let mut broken = Vec::new();
    for page in pages() {
        let text = prose(&page);
        let inline = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        let defined =
            text.lines().filter_map(|it| Some(it.strip_prefix('[')?.split_once("]: ")?.1));
        for link in inline.chain(defined).filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_anchor = || anchor.is_empty() || anchors(&target).iter().any(|it| it == anchor);
            if !(root().join(&target).exists() && has_anchor()) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

/// A test's name is a sentence, so any quoted name of five words or more is taken for one.
#[test]
fn each_test_that_a_page_names_exists() {
    let sources = ["src", "tests", "harness/src", "harness/tests"].map(Path::new).map(files);
    let sources = sources.iter().flatten().filter(|it| has_extension(it, "rs"));
    let code: String = sources.map(read).collect();
    let is_in_name = |it: char| it.is_ascii_alphanumeric() || it == '_';
    let names: HashSet<_> = code.split(|it| !is_in_name(it)).collect();

    let mut unknown = Vec::new();
    for page in pages() {
        for quoted in prose(&page).split('`').skip(1).step_by(2) {
            let name = quoted.rsplit("::").next().unwrap();
            let is_sentence = name.chars().all(is_in_name) && name.matches('_').count() >= 4;
            if is_sentence && !names.contains(name) {
                unknown.push(format!("{}: {quoted}", page.display()));
            }
        }
    }
    assert!(unknown.is_empty(), "{unknown:#?}");
}
