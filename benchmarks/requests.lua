-- Sends requests drawn at random from a file with one "METHOD PATH BODY" a line, and prints JSON at the end.
local prepared = {}

function init(arguments)
  for line in io.lines(arguments[1]) do
    local method, path, body = line:match("(%S+) (%S+) ?(.*)")
    prepared[#prepared + 1] = wrk.format(method, path, nil, body ~= "" and body or nil)
  end
end

function request()
  return prepared[math.random(#prepared)]
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format('{"rate": %f, "median_ms": %f, "p99_ms": %f, "errors": %d}\n',
    summary.requests / summary.duration * 1e6, latency:percentile(50) / 1e3, latency:percentile(99) / 1e3,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
