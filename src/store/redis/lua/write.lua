if not matches then
  if expected ~= '' or is_record(state[1]) then return conflict(key, state, expected, ARGV[2]) end
  redis.call('DEL', key)
end

-- Lua can unpack only a few thousand values at once.
local function in_batches(command, first, last)
  for at = first, last, 1000 do
    redis.call(command, key, unpack(ARGV, at, math.min(at + 999, last)))
  end
end

local removals = #KEYS == 1 and 5 or 9
local values = removals + tonumber(ARGV[4])
redis.call('HSET', key, '#v', ARGV[2], '#log', log)
in_batches('HDEL', removals, values - 1)
in_batches('HSET', values, #ARGV)
if #KEYS == 1 then return 1 end

local due, index, id, due_at, ttl = KEYS[2], KEYS[3], ARGV[5], ARGV[6], ARGV[7]

local function set_ttl(target)
  if ttl == '' then redis.call('PERSIST', target) else redis.call('PEXPIRE', target, ttl) end
end

-- An index lives as long as the longest-lived record that was put in it.
local function add(target, score, member)
  local left = redis.call('PTTL', target)
  on_index('ZADD', target, score, member)
  if left == -2 or (left >= 0 and (ttl == '' or left < tonumber(ttl))) then set_ttl(target) end
end

set_ttl(key)
if due_at == '' then on_index('ZREM', due, id) else add(due, due_at, id) end
add(index, 0, 'i:' .. id)
local logins = {}
for login in string.gmatch(ARGV[8], '%S+') do
  logins[login] = true
  redis.call('ZADD', index, 0, 'l:' .. login .. ':' .. id, 0, 'r:' .. id .. ':' .. login)
end
drop_logins(index, id, logins)
return 1
