-- Whether `tag`, a record's `#v`, belongs to the layout that these scripts know.
local function is_current(tag)
  return type(tag) == 'string' and #tag == 18 and string.find(tag, '^1:[0-9a-f]+$') ~= nil
end

-- Whether there is a record, be it of a newer layout. Whatever else is at its key is corrupt.
local function is_record(tag)
  return is_current(tag) or (type(tag) == 'string' and string.find(tag, '^[2-9]:') ~= nil)
end

