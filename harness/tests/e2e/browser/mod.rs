//! The tab script, logins, requests from other sites and the demo, in a real browser.

mod carrying;
mod cross_site;
mod demo;
mod identity;
mod logins;
mod returning;
mod shop;
mod site;
