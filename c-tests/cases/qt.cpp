// Qt's locks, which are half in its headers and half in the library, and its event loop.
// needs: /usr/include/x86_64-linux-gnu/qt5/QtCore/QMutex
// flags: -fPIC -isystem /usr/include/x86_64-linux-gnu/qt5 -isystem /usr/include/x86_64-linux-gnu/qt5/QtCore -lQt5Core
#include "test.h"
#include <QCoreApplication>
#include <QMutex>
#include <QReadWriteLock>
#include <QSemaphore>
#include <QThread>

static QMutex mutex;
static QBasicMutex inline_mutex;
static QReadWriteLock shared_lock;
static QSemaphore semaphore;
GUARDED(mutex, , mutex.lock(), mutex.lock(), mutex.unlock())
GUARDED(read_write_lock, , shared_lock.lockForWrite(), shared_lock.lockForRead(), shared_lock.unlock())
HANDOFF_IN_STEP(semaphore, , semaphore.release(), semaphore.acquire())

static long total;
static void count() {
    for (int index = 0; index < 2000; index++) inline_mutex.lock(), total++, index % 64 || sched_yield(), inline_mutex.unlock();
}
CASE(contended) { together(count, count), CHECK(total == 4000); }

CASE(queued_signal) { // races on the payload
    int none = 0;
    QCoreApplication application(none, nullptr);
    QThread thread;
    QObject sender, worker;
    worker.moveToThread(&thread);
    auto answer = [&] {
        step(), await_step(2), read_payload(), step();
        QMetaObject::invokeMethod(&application, [&] { application.exit(); }, Qt::QueuedConnection);
    };
    QObject::connect(&sender, &QObject::objectNameChanged, &worker, answer, Qt::QueuedConnection);
    thread.start();
    if (!racy) write_payload();
    sender.setObjectName("go");
    await_step(1);
    if (racy) write_payload();
    step(), await_step(3);
    application.exec(), thread.quit(), thread.wait();
}
