-- A Wireshark dissector for gak's frames, format version 1. docs/protocol.md has the layout.
--
--   tshark -X lua_script:gak.lua -r capture.pcap -Y gak
--
-- It finds frames on any UDP port. Those of a cluster with a key are encrypted, and stay unread.

local gak = Proto("gak", "gak publish/subscribe")

local HEADER_LEN, CONTROL_CHANNEL = 29, 65535
local CONTROL, UNICAST, FRAGMENT = 1, 2, 4
local NUMBERED, LISTED, FOLLOWS = 1, 2, 3

-- Each message's fields, in order. A letter is a type: n a varint, h a host, b bytes, t a tag's
-- distance from the last. A table is a list of those fields; an optional value is a list of 0 or 1.
local CHUNK = "base:n version:n index:n count:n bytes:b"
local MESSAGES = {
    { "Hello", "anyone:n" },
    { "Welcome", "others:n" },
    { "Who", "host:h" },
    { "Card", "host:h address:b" },
    { "Bye", "" },
    { "Heartbeat", "" },
    { "Vouch", "host:h version:n" },
    { "Ping", "sent_us:n" },
    { "Pong", "yours:n sent_us:n" },
    { "Submit", CHUNK },
    { "Relay", "owner:h " .. CHUNK },
    { "Fetch", "have:n", { "base:n version:n next:n" } },
    { "Sync", "version:n" },
    { "Poll", "round:n", { "host:h version:n" } },
    { "Polled", "round:n" },
    { "Stable", "version:n roster:h", { "except:h" } },
    { "Tally", "owner:h held_ms:n", { "channel:n frames:n idle:n" } },
    { "ProbeMe", "channel:n receipt:n" },
    { "Probe", "frames:n" },
    { "Receipt", "channel:n frames:n" },
    { "Load", "span_ms:n sends:n packets:n" },
    { "Demand", "", { "tag:t updates:n" } },
    { "Offer", "floor:n updates:n last:n" },
    { "Ack", "through:n window:n", { "after:n through:n" } },
}
local PREAMBLE = "address:b channels:n max_datagram:n joined:n record_version:n"

local names = {}
for code, message in ipairs(MESSAGES) do
    names[code] = message[1]
end

local f = {
    version = ProtoField.uint8("gak.version", "Format version"),
    cluster = ProtoField.uint32("gak.cluster", "Cluster", base.HEX),
    control = ProtoField.bool("gak.control", "Control", 8, nil, CONTROL),
    unicast = ProtoField.bool("gak.unicast", "Unicast", 8, nil, UNICAST),
    sender = ProtoField.uint64("gak.sender", "Sender", base.HEX),
    receiver = ProtoField.uint32("gak.receiver", "Receiver", base.HEX),
    channel = ProtoField.uint32("gak.channel", "Channel"),
    sequence = ProtoField.uint64("gak.sequence", "Frame number"),
    length = ProtoField.uint16("gak.length", "Body length"),
    tag = ProtoField.uint64("gak.tag", "Tag"),
    number = ProtoField.uint32("gak.copy_number", "Copy number"),
    reliable = ProtoField.uint64("gak.reliable", "Reliable record"),
    addressee = ProtoField.uint32("gak.addressee", "Addressee", base.HEX),
    update = ProtoField.uint32("gak.fragment.update", "Fragment of update"),
    total = ProtoField.uint32("gak.fragment.total", "Whole length"),
    offset = ProtoField.uint32("gak.fragment.offset", "Offset"),
    payload = ProtoField.bytes("gak.payload", "Payload"),
    message = ProtoField.uint8("gak.message", "Message", base.DEC, names),
}
gak.fields = f
local malformed = ProtoExpert.new("gak.malformed", "Malformed frame", expert.group.MALFORMED, expert.severity.ERROR)
gak.experts = { malformed }

-- Reads a frame's body from the front. Running off its end raises an error.
local Reader = {}
Reader.__index = Reader

function Reader:take(len)
    assert(self.at + len <= self.limit)
    self.at = self.at + len
    return self.buffer(self.at - len, len)
end

function Reader:varint()
    local start, value, shift = self.at, UInt64(0), 0
    repeat
        assert(shift < 64)
        local byte = self:take(1):uint()
        value, shift = value:bor(UInt64(byte % 128):lshift(shift)), shift + 7
    until byte < 128
    return value, self.buffer(start, self.at - start)
end

function Reader:fields(tree, layout)
    for name, kind in layout:gmatch("(%S+):(%a)") do
        local value, range
        if kind == "h" then
            range = self:take(8)
            value = range:le_uint64():tohex()
        else
            value, range = self:varint()
        end
        if kind == "t" then
            self.tag = self.tag + value
            value = self.tag
        elseif kind == "b" and value > UInt64(0) then
            range = self:take(value:tonumber())
            value = range:len() > 32 and range:len() .. " bytes" or range:bytes():tohex(true)
        end
        tree:add(range, name .. ": " .. tostring(value))
    end
end

local function dissect_control(reader, tree)
    reader:fields(tree, PREAMBLE)
    local summary = {}
    while reader.at < reader.limit do
        local code = reader:take(1)
        local item, message = tree:add(f.message, code), assert(MESSAGES[code:uint()])
        reader:fields(item, message[2])
        reader.tag = UInt64(0)
        for _ = 1, message[3] and reader:varint():tonumber() or 0 do
            reader:fields(item, message[3][1])
        end
        if summary[#summary] ~= message[1] then
            summary[#summary + 1] = message[1]
        end
    end
    return table.concat(summary, ", ")
end

local function dissect_data(reader, tree)
    local records, sequence = 0, nil
    while reader.at < reader.limit do
        local flags, len = reader:take(1):uint(), reader:take(2):le_uint()
        assert(flags < 2 * FRAGMENT)
        local item, stamp = tree:add_le(f.tag, reader:take(8)), flags % FRAGMENT
        if stamp == NUMBERED then
            item:add_le(f.number, reader:take(4))
        elseif stamp == LISTED then
            local range = reader:take(8)
            sequence = range:le_uint64()
            item:add_le(f.reliable, range)
            for _ = 1, reader:take(1):uint() do
                local addressee = item:add_le(f.addressee, reader:take(4))
                addressee:append_text(", after record " .. tostring(sequence - reader:varint()))
            end
        elseif stamp == FOLLOWS then
            local step, range = reader:varint()
            sequence = assert(sequence) + step
            item:add(f.reliable, range, sequence)
        end
        for _, field in ipairs(flags >= FRAGMENT and { f.update, f.total, f.offset } or {}) do
            item:add_le(field, reader:take(4))
        end
        if len > 0 then
            item:add(f.payload, reader:take(len))
        end
        records = records + 1
    end
    return records .. (sequence and " records, reliable" or " records")
end

local function starts_frame(buffer, at)
    return buffer:len() - at >= HEADER_LEN and buffer(at, 2):uint() == 0x6701 and buffer(at + 6, 1):uint() < 4
end

-- Returns where the frame's body ends, and a line about it.
local function dissect_frame(buffer, at, root)
    local limit = at + HEADER_LEN + buffer(at + 27, 2):le_uint()
    local tree = root:add(gak, buffer(at, math.min(limit, buffer:len()) - at))
    local flags, to = buffer(at + 6, 1), buffer(at + 15, 4)
    local unicast, control = flags:uint() >= UNICAST, flags:uint() % 2 == CONTROL
    tree:add(f.version, buffer(at + 1, 1))
    tree:add_le(f.cluster, buffer(at + 2, 4))
    tree:add(f.control, flags)
    tree:add(f.unicast, flags)
    tree:add_le(f.sender, buffer(at + 7, 8))
    tree:add_le(unicast and f.receiver or f.channel, to)
    tree:add_le(f.sequence, buffer(at + 19, 8))
    tree:add_le(f.length, buffer(at + 27, 2))

    local reader = setmetatable({ buffer = buffer, at = at + HEADER_LEN, limit = limit }, Reader)
    local whole, summary = pcall(control and dissect_control or dissect_data, reader, tree)
    if not whole then
        tree:add_proto_expert_info(malformed)
    end
    local lane = unicast and "unicast" or to:le_uint() == CONTROL_CHANNEL and "control" or "channel " .. to:le_uint()
    return limit, lane .. ": " .. (whole and summary or "malformed")
end

function gak.dissector(buffer, packet, root)
    if not starts_frame(buffer, 0) then
        return 0
    end
    -- A capture taken above segmentation offload holds many frames, some padded with zeros.
    local at, frames, first = 0, 0, nil
    while starts_frame(buffer, at) do
        local summary
        at, summary = dissect_frame(buffer, at, root)
        frames, first = frames + 1, first or summary
        while at < buffer:len() and buffer(at, 1):uint() == 0 do
            at = at + 1
        end
    end
    packet.cols.protocol = "gak"
    packet.cols.info = first .. (frames > 1 and " (" .. frames .. " frames)" or "")
    return buffer:len()
end

gak:register_heuristic("udp", function(buffer, packet, root)
    return gak.dissector:call(buffer, packet, root) > 0
end)
