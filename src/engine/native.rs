//! The native engine: poll every task that is ready, then jump to the next event.
//!
//! A waker is a task's slot number, and wakers are kept from run to run. So starting a task allocates
//! nothing, which general executors cannot offer and short runs depend on.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use crate::NodeId;
use crate::sim::{Order, Record, RunOptions, Setup, Simulation, Task};

struct Slot {
    /// Taken out while the task is polled.
    task: Option<(Task, Waker)>,
    is_queued: bool,
}

#[derive(Default)]
struct Executor {
    slots: Vec<Slot>,
    free: Vec<usize>,
    ready: VecDeque<usize>,
    /// By slot, for the slots with no task.
    spare_wakers: Vec<Option<Waker>>,
}

thread_local! {
    static EXECUTOR: RefCell<Executor> = RefCell::default();
}

struct SlotWaker(usize);

impl Wake for SlotWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let _ = EXECUTOR.try_with(|executor| executor.borrow_mut().enqueue(self.0));
    }
}

impl Executor {
    fn enqueue(&mut self, index: usize) {
        if let Some(slot) = self.slots.get_mut(index)
            && !std::mem::replace(&mut slot.is_queued, true)
        {
            self.ready.push_back(index);
        }
    }

    fn add(&mut self, task: Task) {
        let index = self.free.pop().unwrap_or_else(|| {
            self.slots.push(Slot { task: None, is_queued: false });
            self.spare_wakers.resize(self.spare_wakers.len().max(self.slots.len()), None);
            self.slots.len() - 1
        });
        let waker =
            self.spare_wakers[index].take().unwrap_or_else(|| Arc::new(SlotWaker(index)).into());
        self.slots[index].task = Some((task, waker));
        self.enqueue(index);
    }

    fn next_ready(&mut self) -> Option<(usize, Task, Waker)> {
        loop {
            let index = self.ready.pop_front()?;
            self.slots[index].is_queued = false;
            if let Some((task, waker)) = self.slots[index].task.take() {
                return Some((index, task, waker));
            }
        }
    }

    fn vacate(&mut self, index: usize, waker: Waker) {
        self.spare_wakers[index] = Some(waker);
        self.free.push(index);
    }

    /// The caller drops them, since their destructors may wake other tasks.
    fn remove_tasks(&mut self, is_doomed: impl Fn(NodeId) -> bool) -> Vec<Task> {
        let mut removed = Vec::new();
        for index in 0..self.slots.len() {
            if let Some((task, waker)) =
                self.slots[index].task.take_if(|(task, _)| is_doomed(task.node()))
            {
                self.vacate(index, waker);
                removed.push(task);
            }
        }
        removed
    }
}

fn spawn(task: Task) {
    EXECUTOR.with_borrow_mut(|executor| executor.add(task));
}

/// Leaves the thread's executor empty, even if the run unwinds.
struct Reset;

impl Drop for Reset {
    fn drop(&mut self) {
        drop(EXECUTOR.with_borrow_mut(|executor| executor.remove_tasks(|_| true)));
        EXECUTOR.with_borrow_mut(|executor| {
            executor.slots.clear();
            executor.free.clear();
            executor.ready.clear();
        });
    }
}

pub(super) fn run(setup: Setup, options: RunOptions) -> Record {
    let simulation = Simulation::new(setup, options, spawn);
    let _reset = Reset;
    while simulation.advance() {
        loop {
            while let Some(order) = simulation.next_order() {
                match order {
                    Order::Boot(node) | Order::Restart(node) => {
                        simulation.start(node).into_iter().for_each(spawn)
                    }
                    Order::Kill(node) => {
                        drop(EXECUTOR.with_borrow_mut(|executor| {
                            executor.remove_tasks(|owner| owner == node)
                        }));
                    }
                }
            }
            let Some((index, mut task, waker)) = EXECUTOR.with_borrow_mut(Executor::next_ready)
            else {
                break;
            };
            if Pin::new(&mut task).poll(&mut Context::from_waker(&waker)).is_ready() {
                EXECUTOR.with_borrow_mut(|executor| executor.vacate(index, waker));
            } else {
                EXECUTOR
                    .with_borrow_mut(|executor| executor.slots[index].task = Some((task, waker)));
            }
        }
    }
    simulation.finish()
}
