// The same server as opcua_server.py, on node-opcua: PORT FOLDER. The folder holds the certificates.
const fs = require("fs");
const ua = require("node-opcua");

(async () => {
  const [port, folder] = process.argv.slice(2);
  const clients = new ua.OPCUACertificateManager({ rootFolder: `${folder}/clients` });
  await clients.initialize();
  await clients.trustCertificate(fs.readFileSync(`${folder}/gateway.der`));
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(port),
    certificateFile: `${folder}/server.pem`,
    privateKeyFile: `${folder}/server.key`,
    serverCertificateManager: clients,
    userCertificateManager: new ua.OPCUACertificateManager({ rootFolder: `${folder}/users` }),
    serverInfo: { applicationUri: "urn:test:server" },
    securityPolicies: [ua.SecurityPolicy.None, ua.SecurityPolicy.Basic256Sha256],
    serverCapabilities: { operationLimits: { maxNodesPerRead: 4 } },
    userManager: { isValidUser: (name, password) => name === "reader" && password === "sesame" },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const plant = space.registerNamespace("urn:test:plant");
  const { Double, Boolean, String, DateTime } = ua.DataType;
  for (const [name, dataType, value, status] of [
    ["flow", Double, 12.5, "Good"],
    ["bad", Double, 99, "BadSensorFailure"],
    ["unsure", Double, 98, "UncertainLastUsableValue"],
    ["forced", Double, 7, "GoodLocalOverride"],
    ["running", Boolean, true, "Good"],
    ["name", String, "pump", "Good"],
    ["drawn", DateTime, new Date(1700000000000), "Good"],
    ["profile", Double, [1, 2, 3], "Good"],
  ]) {
    const list = Array.isArray(value);
    const node = plant.addVariable({
      organizedBy: space.rootFolder.objects,
      nodeId: `s=${name}`,
      browseName: name,
      dataType,
      valueRank: list ? 1 : -1,
    });
    const arrayType = list ? ua.VariantArrayType.Array : ua.VariantArrayType.Scalar;
    node.setValueFromSource({ dataType, arrayType, value }, ua.StatusCodes[status], new Date(1e12));
  }
  await server.start();
  console.log("ready");
})();
