//! Servers, processes and clients for the tests in `tests/`.
