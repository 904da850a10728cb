//! The store in one redb file.
//!
//! | module | job |
//! |---|---|
//! | `store` | [`FileStore`] and the `Store` trait |
//! | `io_thread` | The thread that owns the file, and the queue in front of it |
//! | `transactions` | Running a transaction, and recovering from one that failed |
//! | `layout` | The tables, which are a stored format |
//! | `headroom` | Keeping room for removals on a full disk |
//! | `disk` | The file itself: its lock, its mode and its length |
//! | `error` | What can go wrong |

mod disk;
mod error;
mod headroom;
mod io_thread;
mod layout;
mod store;
#[cfg(test)]
mod tests;
mod transactions;

pub use store::FileStore;
