//! The supervisor's typed messages.

use actix::{Actor, Context, Handler};
use actix_subsession::{
    EndReason, ErrorKind,
    messages::{
        self, Create, Entries, Get, GetStats, Insert, Invalidate, List, Notice, Open, Remove,
        Shutdown, Subscribe, Update,
    },
};
use serde_json::json;
use tokio::sync::mpsc;

use crate::support::{World, fails};

struct Listener(mpsc::UnboundedSender<Notice>);

impl Actor for Listener {
    type Context = Context<Self>;
}

impl Handler<Notice> for Listener {
    type Result = ();

    fn handle(&mut self, notice: Notice, _: &mut Context<Self>) {
        self.0.send(notice).unwrap();
    }
}

#[actix_web::test]
async fn an_actor_can_create_read_write_list_and_invalidate() {
    let world = World::new().await;
    let supervisor = messages::address(&world.sessions);
    let parent = supervisor.send(Create::parent()).await.unwrap().unwrap().id().clone();
    let child = supervisor.send(Create::child(&parent, "a")).await.unwrap().unwrap().id().clone();
    supervisor.send(Insert::new(&child, "flash", "hi")).await.unwrap().unwrap();
    assert_eq!(supervisor.send(Update::new(&child, "n", |_| 4)).await.unwrap().unwrap(), 4);
    assert_eq!(
        supervisor.send(Remove::new(&child, "flash")).await.unwrap().unwrap(),
        Some("hi".to_owned())
    );
    assert_eq!(
        json!(supervisor.send(Entries::new(&child)).await.unwrap().unwrap()),
        json!({ "n": 4 })
    );
    assert!(
        supervisor.send(Open::new(&child)).await.unwrap().unwrap().contains("n").await.unwrap()
    );
    assert_eq!(supervisor.send(List::parents(None, 9)).await.unwrap().unwrap()[0].id(), &parent);
    assert_eq!(supervisor.send(List::children(&parent)).await.unwrap().unwrap()[0].id(), &child);
    assert_eq!(supervisor.send(GetStats::new()).await.unwrap().children, 1);

    supervisor.send(Invalidate::new(&parent)).await.unwrap().unwrap();
    fails(supervisor.send(Insert::new(&child, "n", 5)).await.unwrap(), ErrorKind::Ended);
    fails(supervisor.send(Create::child(&parent, "b")).await.unwrap(), ErrorKind::Ended);
}

#[tokio::test]
async fn messages_take_effect_in_the_order_sent() {
    let world = World::new().await;
    let supervisor = messages::address(&world.sessions);
    let id = supervisor.send(Create::parent()).await.unwrap().unwrap().id().clone();
    for n in 0..300 {
        supervisor.do_send(Update::new(&id, "all", move |all: Option<Vec<u32>>| {
            [all.unwrap_or_default(), vec![n]].concat()
        }));
    }
    let all: Vec<u32> = supervisor.send(Get::new(&id, "all")).await.unwrap().unwrap().unwrap();
    assert!(all.into_iter().eq(0..300));
}

#[actix_web::test]
async fn a_subscribed_actor_gets_every_event_up_to_those_of_the_shutdown() {
    let world = World::in_memory(|builder| builder).await;
    let supervisor = messages::address(&world.sessions);
    let (sender, mut notices) = mpsc::unbounded_channel();
    supervisor.send(Subscribe::new(Listener(sender).start().recipient())).await.unwrap();
    for _ in 0..50 {
        supervisor.do_send(Create::parent());
    }
    supervisor.send(Shutdown::new()).await.unwrap();
    world.sessions.shutdown().await.unwrap();

    let mut reasons = Vec::new();
    while let Some(Notice::Event(event)) = notices.recv().await {
        reasons.push(event.reason());
    }
    assert_eq!(reasons, [[None; 50], [Some(EndReason::Shutdown); 50]].concat());
}
