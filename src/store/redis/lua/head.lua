-- Whether `head`, a record's `#v`, belongs to the layout that these scripts know.
local function is_current(head)
  return type(head) == 'string' and #head == 18 and string.find(head, '^1:[0-9a-f]+$') ~= nil
end

-- Whether there is a record, be it of a newer layout. Whatever else is at its key is corrupt.
local function is_record(head)
  return is_current(head) or (type(head) == 'string' and string.find(head, '^[2-9]:') ~= nil)
end

