//! Logins, realms, permissions, URL rules and revocation.

mod caps;
mod fixation;
mod guards;
mod logins;
mod paths;
mod realms;
mod recalling;
mod remembering;
mod revocation;
mod site;
mod wildcards;
