//! The threads, and the queues between them.
//!
//! Only so many parcels are ever on their way, and every queue has room for them all. So a worker never waits to pass
//! one on, and a stage that lags holds up the caller, and through it the program, instead of filling memory.

mod station;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender, bounded};

use crate::layout::{Layout, MOST_JOBS};
use crate::parcel::Parcel;
use crate::stage::Start;
use station::Station;

enum Message {
    Run { parcel: Box<Parcel>, number: u64, leg: usize },
    Stop,
}

pub struct Workers {
    layout: Layout,
    own: Station,
    inboxes: Arc<[Sender<Message>]>,
    finished: Receiver<(u64, Box<Parcel>)>,
    /// The parcels that are on their way, oldest first. Those that have come back wait here for the older ones.
    out: VecDeque<Option<Box<Parcel>>>,
    /// How many have been received.
    received: u64,
}

/// A few for each thread even out the differences between parcels.
fn most_parcels(workers: usize) -> usize {
    if workers == 0 { 1 } else { 4 + 2 * workers.min(28) }
}

impl Workers {
    /// It makes do with as many threads as the system allows.
    pub fn new(jobs: usize, start: Start) -> Self {
        let wanted = jobs.min(MOST_JOBS) - 1;
        let (done, finished) = bounded(most_parcels(wanted));
        let (announce, announced) = bounded::<Arc<[Sender<Message>]>>(wanted);
        let spawn = |index| {
            let ((sender, inbox), done, announced) =
                (bounded(most_parcels(wanted)), done.clone(), announced.clone());
            let work =
                move || announced.recv().map(|inboxes| work(Station::new(start), &inbox, &inboxes, &done));
            std::thread::Builder::new().name(format!("race-{}", index + 1)).spawn(work).ok().map(|_| sender)
        };
        let inboxes: Arc<[_]> = (0..wanted).map_while(spawn).collect();
        inboxes.iter().for_each(|_| _ = announce.send(Arc::clone(&inboxes)));
        let layout = Layout::new(inboxes.len());
        Self { layout, own: Station::new(start), inboxes, finished, out: VecDeque::new(), received: 0 }
    }

    /// Whether a parcel has to be received before another is sent.
    pub fn is_full(&self) -> bool {
        self.out.len() >= most_parcels(self.layout.workers)
    }

    pub fn send(&mut self, mut parcel: Box<Parcel>) {
        self.own.run(self.layout.stages(0), &mut parcel);
        let Some(worker) = self.layout.next_worker(parcel.setup.id, 0) else {
            return self.out.push_back(Some(parcel));
        };
        let number = self.received + self.out.len() as u64;
        self.out.push_back(None);
        self.inboxes[worker]
            .send(Message::Run { parcel, number, leg: 1 })
            .expect("workers last until told to stop");
    }

    /// The oldest parcel that is on its way, if it has come back or the caller `waits` for it.
    pub fn receive(&mut self, waits: bool) -> Option<Box<Parcel>> {
        while self.out.front()?.is_none() {
            let (number, parcel) = match waits {
                true => self.finished.recv().expect("workers last until told to stop"),
                false => self.finished.try_recv().ok()?,
            };
            self.out[(number - self.received) as usize] = Some(parcel);
        }
        self.received += 1;
        self.out.pop_front()?
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        while self.receive(true).is_some() {}
        self.inboxes.iter().for_each(|inbox| _ = inbox.send(Message::Stop));
    }
}

fn work(
    mut station: Station,
    inbox: &Receiver<Message>,
    inboxes: &[Sender<Message>],
    done: &Sender<(u64, Box<Parcel>)>,
) {
    let layout = Layout::new(inboxes.len());
    while let Ok(Message::Run { mut parcel, number, leg }) = inbox.recv() {
        station.run(layout.stages(leg), &mut parcel);
        match layout.next_worker(parcel.setup.id, leg) {
            Some(next) => _ = inboxes[next].send(Message::Run { parcel, number, leg: leg + 1 }),
            None => _ = done.send((number, parcel)),
        }
    }
}
