// Repeats a text with a count of seconds, from a thread that needs no interpreter.
// PETSc and dolfinx keep Python's lock during a call, so no Python thread runs then.
#pragma once

#include <poll.h>
#include <unistd.h>

#include <chrono>
#include <condition_variable>
#include <mutex>
#include <string>
#include <thread>
#include <utility>

namespace hpcocp {

class Ticker {
 public:
  explicit Ticker(int descriptor) : descriptor_(descriptor), thread_([this] { run(); }) {}

  ~Ticker() {
    {
      std::lock_guard lock(mutex_);
      closed_ = true;
    }
    changed_.notify_one();
    thread_.join();
  }

  // After `delay`, and then at each `interval`, write `before`, the seconds, and `after`. They count on from `seconds`.
  void arm(std::string before, double seconds, std::string after, double delay, double interval) {
    std::lock_guard lock(mutex_);
    before_ = std::move(before);
    after_ = std::move(after);
    origin_ = now() - seconds;
    due_ = now() + delay;
    interval_ = interval;
    armed_ = true;
    changed_.notify_one();
  }

  // Nothing is written once this returns. Tells whether anything was, since the last call.
  bool disarm() {
    std::lock_guard lock(mutex_);
    armed_ = false;
    return std::exchange(wrote_, false);
  }

 private:
  using Seconds = std::chrono::duration<double>;

  static double now() { return Seconds(std::chrono::steady_clock::now().time_since_epoch()).count(); }

  void run() {
    std::unique_lock lock(mutex_);
    while (!closed_) {
      if (!armed_) {
        changed_.wait(lock);
      } else if (const double left = due_ - now(); left > 0) {
        changed_.wait_for(lock, Seconds(left));
      } else {
        const std::string text = before_ + std::to_string(static_cast<long long>(now() - origin_)) + after_;
        pollfd output{descriptor_, POLLOUT, 0};  // a reader that has stalled must not hold up the run
        if (poll(&output, 1, 0) > 0 && write(descriptor_, text.data(), text.size()) > 0) wrote_ = true;
        due_ = now() + interval_;
      }
    }
  }

  const int descriptor_;
  std::string before_, after_;
  double origin_ = 0, due_ = 0, interval_ = 0;
  bool armed_ = false, wrote_ = false, closed_ = false;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::thread thread_;  // last, since it starts at once and reads the rest
};

}  // namespace hpcocp
