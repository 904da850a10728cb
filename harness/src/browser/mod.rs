//! A real browser for tests: Chromium, Firefox or WebKit, as `SUBSESSION_TEST_BROWSER` says.
//!
//! `actions` has what a user does. It is built on a few commands, which `webdriver` sends to
//! Chromium and WebKit, and `bidi` to Firefox. `launch` starts the processes.

mod actions;
mod bidi;
mod launch;
mod webdriver;

pub use actions::{Browser, Window};
pub use launch::Engine;
