//! A session per browser tab: the script, the forks that it asks for, and the key in links.

mod fork;
mod link;
mod script;

pub use link::Tab;
pub use script::TabScript;
