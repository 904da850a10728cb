//! The tab script in Chromium.

mod carrying;
mod identity;
mod site;
