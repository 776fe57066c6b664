// One line in, one line out: hex is decoded to JSON, and JSON is encoded to hex.
const codec = require("sparkplug-payload").get("spBv1.0");
const plain = (_, value) => (value && value.toNumber ? value.toNumber() : value);

require("readline")
  .createInterface({ input: process.stdin })
  .on("line", (line) => {
    console.log(
      line.startsWith("{")
        ? Buffer.from(codec.encodePayload(JSON.parse(line))).toString("hex")
        : JSON.stringify(codec.decodePayload(Buffer.from(line, "hex")), plain),
    );
  });
