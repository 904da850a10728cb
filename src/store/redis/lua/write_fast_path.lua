-- KEYS: record; then due and index, if they change.
-- ARGV: expected tag ('' for none), new tag, log entry, number of fields to remove;
--       with three keys: id, due time, time to live ('' for none), logins;
--       the fields to remove; the fields to set, each with its value.
-- This part comes before all functions, so that the usual write does not pay for defining them.
local key, expected = KEYS[1], ARGV[1]
local state = redis.pcall('HMGET', key, '#v', '#log')
local matches = state[1] == expected and expected ~= ''
local log = matches and string.sub(ARGV[3] .. (state[2] or ''), 1, 384) or ''
if matches and #KEYS == 1 and ARGV[4] == '0' and #ARGV < 1000 then
  redis.call('HSET', key, '#v', ARGV[2], '#log', log, unpack(ARGV, 5))
  return 1
end

