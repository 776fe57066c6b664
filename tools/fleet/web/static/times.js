// Times are written in the browser's zone, in one form whatever its locale, and the zone is named.

export const localTime = moment => moment.toLocaleString("sv");  // as ISO 8601, with a space
export const clock = seconds => localTime(new Date(1000 * seconds));

export function showLocalTimes(root) {
  for (const element of root.querySelectorAll("time")) {
    element.textContent = localTime(new Date(element.dateTime));
    element.title = element.dateTime;
  }
  for (const element of root.querySelectorAll("[data-zone]")) {
    element.textContent = `Times in ${Intl.DateTimeFormat().resolvedOptions().timeZone}`;
  }
}
