//! Logins, realms, permissions, URL rules and revocation.

mod accounts;
mod api_tokens;
mod browser;
mod caps;
mod club;
mod cross_site;
mod fixation;
mod guards;
mod lifetimes;
mod logins;
mod lost_answers;
mod paths;
mod realms;
mod recalling;
mod remembering;
mod revocation;
mod second_factor;
mod site;
mod wildcards;
