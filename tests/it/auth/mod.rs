//! Logins, realms, permissions, URL rules and revocation.

mod caps;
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
mod site;
mod wildcards;
