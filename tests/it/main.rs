//! The public API, on the store that `SUBSESSION_TEST_STORE` names: `memory` (the default), `file`
//! or a Redis URL.

mod inspector;
mod support;
mod tabs;
