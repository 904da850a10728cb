use std::pin::Pin;

use actix::{Context, Handler, Message, Recipient, dev::RecipientRequest};

use super::Supervisor;
use crate::{Event, Events, Missed};

/// Sends an actor a [`Notice`] for each event from now on, until it stops.
///
/// The next is sent when the last has been handled, so a slow actor's mailbox does not grow.
#[derive(Debug, Message)]
#[rtype(result = "()")]
pub struct Subscribe(Recipient<Notice>);

impl Subscribe {
    /// For the actor behind `recipient`.
    pub fn new(recipient: Recipient<Notice>) -> Self {
        Self(recipient)
    }
}

/// What a subscribed actor receives.
#[derive(Debug, Clone, Message)]
#[rtype(result = "()")]
#[non_exhaustive]
pub enum Notice {
    /// The next event.
    Event(Event),
    /// The actor fell behind.
    Missed(Missed),
}

impl Handler<Subscribe> for Supervisor {
    type Result = ();

    fn handle(&mut self, Subscribe(recipient): Subscribe, _: &mut Context<Self>) {
        let mut subscription =
            Subscription { events: self.sessions().events(), recipient, in_flight: None };
        tokio::task::spawn_local(async move { subscription.forward().await });
    }
}

struct Subscription {
    events: Events,
    recipient: Recipient<Notice>,
    in_flight: Option<Pin<Box<RecipientRequest<Notice>>>>,
}

impl Subscription {
    async fn forward(&mut self) {
        while let Some(next) = self.events.recv().await {
            let _ = self.in_flight.insert(Box::pin(self.recipient.send(notice(next)))).await;
            self.in_flight = None;
            if !self.recipient.connected() {
                return;
            }
        }
    }
}

/// A shutdown waits for no subscriber, so what is left, at most `event_buffer`, goes at once.
impl Drop for Subscription {
    fn drop(&mut self) {
        // actix skips a message whose answer nobody waits for. This leaks one empty channel.
        std::mem::forget(self.in_flight.take());
        while let Some(next) = self.events.try_recv().filter(|_| self.recipient.connected()) {
            self.recipient.do_send(notice(next));
        }
    }
}

fn notice(next: Result<Event, Missed>) -> Notice {
    next.map_or_else(Notice::Missed, Notice::Event)
}
