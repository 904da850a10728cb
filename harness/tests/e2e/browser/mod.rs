//! The tab script and the demo in Chromium.

mod carrying;
mod demo;
mod identity;
mod site;
