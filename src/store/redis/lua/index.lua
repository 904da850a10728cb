-- Runs a command on an index. A key of another type in its place would block the bucket for ever.
local function on_index(command, key, ...)
  local reply = redis.pcall(command, key, ...)
  if type(reply) ~= 'table' or not reply.err then return reply end
  if not string.find(reply.err, '^WRONGTYPE') then error(reply) end
  redis.call('DEL', key)
  return redis.call(command, key, ...)
end

-- Removes the logins of `id` that are not in the set `kept`.
local function drop_logins(index, id, kept)
  local start = 'r:' .. id .. ':'
  for _, member in ipairs(on_index('ZRANGE', index, '[' .. start, '(r:' .. id .. ';', 'BYLEX')) do
    local login = string.sub(member, #start + 1)
    if not kept[login] then redis.call('ZREM', index, member, 'l:' .. login .. ':' .. id) end
  end
end

local function erase(key, due, index, id)
  drop_logins(index, id, {})
  redis.call('ZREM', index, 'i:' .. id)
  on_index('ZREM', due, id)
  redis.call('DEL', key)
end

