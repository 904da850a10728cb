//! What a session tells about itself and its client.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};

use super::{Millis, NEVER, SessionId, to_system_time};

pub(crate) const MAX_AGENT_BYTES: usize = 256;

/// Who made a request, as far as it says.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Client {
    pub(crate) address: Option<IpAddr>,
    pub(crate) agent: Option<Box<str>>,
}

impl Client {
    pub(crate) fn new(address: Option<IpAddr>, agent: Option<&[u8]>) -> Option<Arc<Self>> {
        let agent = agent.map(|bytes| {
            let bytes = &bytes[..bytes.len().min(MAX_AGENT_BYTES)];
            String::from_utf8_lossy(bytes).replace(char::is_control, " ").into()
        });
        (address.is_some() || agent.is_some()).then(|| Arc::new(Self { address, agent }))
    }

    pub(super) fn bytes(&self) -> usize {
        self.agent.as_deref().map_or(0, str::len)
    }
}

/// The metadata of a live session, as it was when asked for.
#[derive(Debug, Clone)]
pub struct Info {
    pub(super) id: SessionId,
    pub(super) created: Millis,
    pub(super) accessed: Millis,
    pub(super) idle: Millis,
    pub(super) expires: Millis,
    pub(super) bytes: usize,
    pub(super) client: Option<Arc<Client>>,
    pub(crate) is_new: bool,
}

impl Info {
    /// Its public id.
    pub fn id(&self) -> &SessionId {
        &self.id
    }

    /// A child's key; `None` for a parent.
    pub fn key(&self) -> Option<&str> {
        self.id.key()
    }

    /// When the session was created.
    pub fn created(&self) -> SystemTime {
        to_system_time(self.created)
    }

    /// When the session was last used. The call that fetched this `Info` counts, unless it was
    /// passive.
    pub fn last_access(&self) -> SystemTime {
        to_system_time(self.accessed)
    }

    /// Whether the present request created the session.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// Its idle timeout; `None` if that is switched off.
    pub fn idle_timeout(&self) -> Option<Duration> {
        (self.idle != NEVER).then(|| Duration::from_millis(self.idle))
    }

    /// When the session will end if it is not used again, by its own timeouts or its parent's.
    /// `None` if no timeout applies.
    pub fn expires(&self) -> Option<SystemTime> {
        (self.expires != NEVER).then(|| to_system_time(self.expires))
    }

    /// How many bytes the session counts towards `max_parent_bytes`. A parent's number includes its
    /// children.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The address of the client that created it.
    pub fn address(&self) -> Option<IpAddr> {
        self.client.as_ref()?.address
    }

    /// The first 256 bytes of that client's `User-Agent`. It is the client's text: escape it.
    pub fn user_agent(&self) -> Option<&str> {
        self.client.as_ref()?.agent.as_deref()
    }
}
