use std::{error::Error, fmt};

use tokio::sync::broadcast::{
    Receiver,
    error::{RecvError, TryRecvError},
};

use crate::Event;

/// A subscription to events, from [`Sessions::events`](crate::Sessions::events).
///
/// The events of one parent come in order. A slow subscriber delays nobody. If it falls more than
/// [`event_buffer`](crate::Builder::event_buffer) events behind, it loses the oldest and is told
/// how many.
#[derive(Debug)]
pub struct Events(Option<Receiver<Option<Event>>>);

impl Events {
    pub(crate) fn new(receiver: Option<Receiver<Option<Event>>>) -> Self {
        Self(receiver)
    }

    /// The next event; `None` after the last one of a shutdown. Dropping the future loses nothing.
    pub async fn recv(&mut self) -> Option<Result<Event, Missed>> {
        match self.0.as_mut()?.recv().await {
            Ok(Some(event)) => Some(Ok(event)),
            Err(RecvError::Lagged(count)) => Some(Err(Missed(count))),
            Ok(None) | Err(RecvError::Closed) => self.0.take().and(None),
        }
    }

    /// The next event if there is one already.
    pub fn try_recv(&mut self) -> Option<Result<Event, Missed>> {
        match self.0.as_mut()?.try_recv() {
            Ok(Some(event)) => Some(Ok(event)),
            Err(TryRecvError::Lagged(count)) => Some(Err(Missed(count))),
            Err(TryRecvError::Empty) => None,
            Ok(None) | Err(TryRecvError::Closed) => self.0.take().and(None),
        }
    }
}

/// A gap in a subscriber's [`Events`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Missed(u64);

impl Missed {
    /// How many events were lost.
    pub fn count(self) -> u64 {
        self.0
    }
}

impl fmt::Display for Missed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the subscriber fell behind and missed {} events", self.0)
    }
}

impl Error for Missed {}
