//! An app's own actor uses sessions through messages, with no HTTP.

use std::error::Error;

use actix::{Actor, Addr, Context, Handler, System};
use actix_subsession::{
    EventKind, Sessions,
    messages::{self, Create, Insert, Invalidate, List, Notice, Subscribe, Supervisor},
};

/// Fills the cart of each new child, and reports what was in it when the child ends.
struct Shopkeeper {
    supervisor: Addr<Supervisor>,
}

impl Actor for Shopkeeper {
    type Context = Context<Self>;
}

impl Handler<Notice> for Shopkeeper {
    type Result = ();

    fn handle(&mut self, notice: Notice, _: &mut Context<Self>) {
        let Notice::Event(event) = notice else { return };
        match (event.kind(), event.id().key()) {
            (EventKind::Created, Some(_)) => {
                self.supervisor.do_send(Insert::new(event.id(), "cart", ["a free sample"]));
                self.supervisor.do_send(Invalidate::new(&event.id().parent()));
            }
            (EventKind::Ended, Some(key)) => println!("{key} ended with {:?}", event.entries()),
            (EventKind::Ended, None) => System::current().stop(),
            _ => {}
        }
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let system = System::new();
    let sessions = system.block_on(async {
        let sessions = Sessions::builder().start().await?;
        let supervisor = messages::address(&sessions);
        let shopkeeper = Shopkeeper { supervisor: supervisor.clone() }.start();
        supervisor.send(Subscribe::new(shopkeeper.recipient())).await?;

        let parent = supervisor.send(Create::parent()).await??;
        println!("{} parent is alive", supervisor.send(List::parents(None, 10)).await??.len());
        supervisor.send(Create::child(parent.id(), "shop")).await??;
        Ok::<_, Box<dyn Error>>(sessions)
    })?;
    system.run()?;
    Ok(System::new().block_on(sessions.shutdown())?)
}
