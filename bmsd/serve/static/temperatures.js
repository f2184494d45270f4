// Tells the cells' temperatures from those of the air and of probes on other parts, such as a fuse.

// `temperatures_c` leaves out the ambient sensor. A daemon of 0.2.0 gives no roles.
export function temperaturesOf({ temperatures_c: valuesC, temperature_roles: roles = [] }) {
  const listedRoles = roles.filter((role) => role !== "ambient");
  const readings = valuesC.map((valueC, at) => ({ role: listedRoles[at] ?? "cell", valueC }));
  return {
    cellsC: readings.filter(({ role }) => role === "cell").map(({ valueC }) => valueC),
    probes: readings.filter(({ role }) => role !== "cell"),
  };
}

// A log has a column for every sensor, the ambient one included.
export const onCells = (loggedC, roles = []) => loggedC.filter((_, at) => (roles[at] ?? "cell") === "cell");
