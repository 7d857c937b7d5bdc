// A bookmark holds the token of an earlier run, so the latest one that this browser has seen is tried instead.
// Any site can link here too. The query is therefore held back until the user runs it.

const address = new URL(location);
const latest = localStorage.getItem("token");
if (latest && latest !== address.searchParams.get("token")) {
  address.searchParams.set("token", latest);
  address.searchParams.set("held", "1");
  location.replace(address);
}
