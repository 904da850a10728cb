-- wrk script: sends requests drawn at random from a file, in which a NUL ends each.
-- Arguments: the file, the seconds to send for, the most requests per thread.
-- There is no `response` hook: wrk counts bad statuses without one, at less cost.

local ffi = require("ffi")
ffi.cdef([[
struct timespec { long seconds; long nanoseconds; };
int clock_gettime(int clock, struct timespec *time);
]])
local CLOCK_MONOTONIC = 1
local time = ffi.new("struct timespec")

local function now()
  ffi.C.clock_gettime(CLOCK_MONOTONIC, time)
  return tonumber(time.seconds) + tonumber(time.nanoseconds) / 1e9
end

local threads = {}

function setup(thread)
  table.insert(threads, thread)
  -- wrk asks its first thread for one request that it parses and does not send.
  thread:set("dry_run", #threads == 1)
end

local requests, seconds, limit = {}, 0, 0
sent, first_sent, last_sent = 0, 0, 0

function init(args)
  local file = assert(io.open(args[1], "rb"))
  for request in file:read("*a"):gmatch("(%Z+)%z") do
    requests[#requests + 1] = request
  end
  file:close()
  seconds, limit = tonumber(args[2]), tonumber(args[3])
  math.randomseed(now() * 1e6)
end

function request()
  if dry_run then
    dry_run = false
    return requests[1]
  end
  local at = now()
  if sent == 0 then
    first_sent = at
    io.write("started\n")
    io.flush()
  end
  -- An empty request parks its connection, so all that was sent is answered before wrk stops.
  if at - first_sent > seconds or sent >= limit then
    return ""
  end
  sent, last_sent = sent + 1, at
  return requests[math.random(#requests)]
end

function done(summary, latency)
  local total, longest, errors = 0, 0, summary.errors
  for _, thread in ipairs(threads) do
    total = total + thread:get("sent")
    longest = math.max(longest, thread:get("last_sent") - thread:get("first_sent"))
  end
  io.write(string.format(
    '{"sent": %d, "answered": %d, "seconds": %f, "p50": %d, "p99": %d, "slowest": %d, '
      .. '"bad_statuses": %d, "socket_errors": %d}\n',
    total, summary.requests, longest, latency:percentile(50), latency:percentile(99), latency.max,
    errors.status, errors.connect + errors.read + errors.write + errors.timeout))
end
