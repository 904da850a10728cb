-- KEYS: record. ARGV: the tag that the caller holds.
-- Returns {} if that is current, or else a `difference`.
local state = redis.pcall('HMGET', KEYS[1], '#v', '#log')
if state[1] == ARGV[1] then return {} end
local _, names = changed_since(is_current(state[1]) and state[2], ARGV[1])
return difference(KEYS[1], state[1], names)
