-- KEYS: record, due, index. ARGV: expected tag ('' for none), id.
local state = redis.pcall('HMGET', KEYS[1], '#v', '#log')
if (is_record(state[1]) and state[1] or '') ~= ARGV[1] then
  return conflict(KEYS[1], state, ARGV[1])
end
erase(KEYS[1], KEYS[2], KEYS[3], ARGV[2])
return 1
