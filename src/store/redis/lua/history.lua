-- Whether the log shows that the record once had `tag`, and if it can tell, the fields changed since.
local function changed_since(log, tag)
  local version, names, seen, at = string.sub(tag, 3), {}, {}, 1
  while log and at + 16 <= #log do
    local size = string.byte(log, at + 16)
    local last = at + 16 + (size == 255 and 0 or size)
    if size == 255 or last > #log then names = nil end
    local cursor = at + 17
    while names and cursor <= last do
      local length = string.byte(log, cursor)
      local name = string.sub(log, cursor + 1, cursor + length)
      if not seen[name] then
        seen[name] = true
        names[#names + 1] = name
      end
      cursor = cursor + 1 + length
    end
    if string.sub(log, at, at + 15) == version then return true, names end
    at = last + 1
  end
  return false
end

-- What a caller lacks: {tag, names, values} if `names` is known, else {the whole hash or an error}.
local function difference(key, tag, names)
  if not names then return {redis.pcall('HGETALL', key)} end
  return {tag, names, #names > 0 and redis.call('HMGET', key, unpack(names)) or {}}
end

